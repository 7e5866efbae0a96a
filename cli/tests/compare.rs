//! `cgc compare` from outside, on short runs. Nothing here depends on how long a run takes.

use std::fs;
use std::process::{Command, Output};

use cgc_precise::{COLLECTORS, VARIANTS};
use serde_json::Value;
use tempfile::TempDir;

const CONSERVATIVE: &str = "cgc-mark-sweep,cgc-mark-dont-sweep";

fn scratch() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// With no compiler in reach, and settings that must not get through to the workloads.
fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cgc"));
    command.arg("compare").args(arguments.split_whitespace());
    command
        .current_dir("/")
        .env_clear()
        .env("PATH", "/nonexistent")
        .env("CGC_STRESS", "1");
    if arguments.contains("cgc-") {
        command.arg("--library").arg(cgc_tests::library().unwrap());
    }
    command
}

fn stdout(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

fn json(arguments: &str) -> Vec<Value> {
    let text = stdout(command(arguments).arg("--json").output().unwrap());
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn count(line: &Value, field: &str) -> u64 {
    line[field]
        .as_u64()
        .unwrap_or_else(|| panic!("no {field} in {line}"))
}

#[test]
fn every_precise_collector_gets_the_results_of_glibc_and_keeps_exactly_the_live_set() {
    let collectors = [&COLLECTORS[..], &VARIANTS].concat();
    let lines = json(&format!(
        "--collector glibc,{} --heap-words 90000 --rounds 1 --no-search",
        collectors.join(",")
    ));
    let workloads: Vec<_> = lines.chunks(collectors.len() + 1).collect();
    assert_eq!(workloads.len(), 4);
    assert_eq!(workloads[0][0]["result"], "11", "tak(60, 12, 10)");
    assert_eq!(workloads[1][0]["result"], "75025", "fib(25)");

    for (lines, workload) in workloads
        .into_iter()
        .zip(["tak", "nofib", "trees", "rings"])
    {
        let (glibc, precise) = lines.split_first().unwrap();
        assert!(glibc["heap_words"].is_null() && glibc["collections"] == 0);
        for (line, &collector) in precise.iter().zip(&collectors) {
            assert!(
                line["workload"] == workload && line["collector"] == collector,
                "{line}"
            );
            assert!(
                line["version"] == 1 && line["heap_words"] == 90000 && line["seconds"].is_f64()
            );
            assert_eq!(line["result"], glibc["result"]);
            assert_eq!(line["allocated_words"], glibc["allocated_words"]);
            assert!(count(line, "collections") >= count(line, "major_collections").max(1));
            let leaks = (workload, collector) == ("rings", "refcount");
            assert_eq!(count(line, "retained_bytes") > 0, leaks, "{line}");
            assert_eq!(line["source_shares"].is_object(), collector == "quick-fit");
        }
    }
}

#[test]
fn the_generational_pair_collect_alike_when_their_spaces_are_alike() {
    let counts = |collector, words| {
        let line = &json(&format!(
            "--workload tak --collector {collector} --heap-words {words} --rounds 20 --no-search"
        ))[0];
        (count(line, "collections"), count(line, "major_collections"))
    };
    let (total, major) = counts("gen-compact", 3000);
    assert!(0 < major && major < total);
    assert_eq!(counts("gen-copy", 4000), (total, major));
    assert_ne!(counts("gen-copy", 3000), (total, major));
}

#[test]
fn the_smallest_heap_works_and_a_slightly_smaller_one_does_not() {
    let tak = "--workload tak --collector stop-copy --rounds 1";
    for start in [16, 100_000] {
        let smallest = count(
            &json(&format!("{tak} --heap-words {start}"))[0],
            "smallest_heap_words",
        );
        let lines = json(&format!(
            "{tak} --heap-words {smallest},{} --no-search",
            smallest * 94 / 100
        ));
        assert!(lines[0]["out_of_memory"] == true && lines[0]["seconds"].is_null());
        assert!(lines[1]["out_of_memory"] == false && lines[1]["heap_words"] == smallest);
    }
}

#[test]
fn the_conservative_collectors_run_in_a_capped_heap_but_not_in_a_tiny_one() {
    const WORDS: u64 = 250_000;
    let lines = json(&format!(
        "--collector {CONSERVATIVE} --heap-words 768,{WORDS} --rounds 5 --no-search"
    ));
    assert_eq!(lines.len(), 4 * 2 * 2);
    for pair in lines.chunks(2) {
        let [tiny, line] = pair else { unreachable!() };
        assert_eq!(tiny["out_of_memory"], true);
        // It finished, so garbage was reclaimed; the result was checked, so live data survived.
        assert!(count(line, "allocated_words") > 2 * WORDS && count(line, "collections") > 0);
        assert!(count(line, "retained_bytes") < WORDS * 8);
    }
}

#[test]
fn it_shows_progress_then_a_table_and_writes_a_page() {
    let folder = scratch();
    let page = folder.path().join("page.html");
    let output = command(
        "--workload tak --collector quick-fit,glibc,quick-fit --heap-words 4000,100,768 --rounds 1",
    )
    .arg("--html")
    .arg(&page)
    .output()
    .unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        "[1/2] tak under quick-fit\n[2/2] tak under glibc\n"
    );

    let text = stdout(output);
    let rows = text.lines().filter_map(|line| line.strip_prefix('|'));
    let rows: Vec<Vec<_>> = rows
        .map(|row| row.split_terminator('|').map(str::trim).collect())
        .collect();
    assert_eq!(
        rows[0].join(","),
        "collector,heap,time,collections,major,longest pause,smallest heap,retained"
    );
    assert_eq!(rows[2][..3], ["quick-fit", "100", "out of memory"]);
    assert_eq!(
        [rows[3][1], rows[4][1], rows[5][0]],
        ["768", "4000", "glibc"]
    );
    assert!(text.contains("from its quick lists"));

    let page = fs::read_to_string(page).unwrap();
    assert_eq!(page.matches("<svg").count(), 2);
    assert!(
        page.contains("time against heap size") && page.contains("collections against heap size")
    );
    assert!(!page.contains("src=") && !page.contains("href="));
}

#[test]
fn the_text_and_the_page_open_with_a_summary_of_the_run() {
    let folder = scratch();
    let page = folder.path().join("page.html");
    let mut command = command(
        "--workload rings --collector refcount,mark-sweep,cgc-mark-sweep --heap-words 90000 --rounds 2",
    );
    let text = stdout(command.arg("--html").arg(&page).output().unwrap());
    let page = fs::read_to_string(page).unwrap();
    assert!(text.starts_with("Summary of rings\n"), "{text}");
    let opening = |whole: &str, end| whole.split(end).next().unwrap().to_owned();
    for summary in [opening(&text, "\n|"), opening(&page, "<svg")] {
        for part in [
            "% on rings",
            "Fastest: ",
            "Smallest heaps: mark-sweep.",
            "Being conservative: beside mark-sweep, cgc-mark-sweep took ",
        ] {
            assert!(summary.contains(part), "no {part:?} in: {summary}");
        }
    }
}

#[test]
fn bad_arguments_are_refused_with_the_cause_before_anything_runs() {
    for (arguments, cause) in [
        ("--workload tak,tack", "nofib"),
        ("--collector mark-swoop", "cgc-mark-dont-sweep"),
        ("--heap-words 768,0", "16..=536870912"),
        ("--heap-words many", "many"),
        ("--rounds 0", "--rounds"),
        ("--library /nonexistent/libcgc.so", "no library at"),
        (
            "--collector glibc --html /nonexistent/page.html",
            "cannot write /nonexistent/page.html",
        ),
    ] {
        let output = command(arguments).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{arguments}");
        assert!(
            complaint.contains(cause) && !complaint.contains("[1/"),
            "{complaint}"
        );
    }
}
