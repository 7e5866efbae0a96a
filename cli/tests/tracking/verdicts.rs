//! `cgc leaks` says only what it saw and promises only what `cgc run` does, and `cgc report` agrees.
//! Each way of `troubles.c` that grows takes 64 MiB in all.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use serde_json::Value;

use crate::{Bench, Ran};

const MIB: u64 = 1 << 20;

/// What the two commands make of one program.
struct Verdicts {
    /// With its lines joined.
    text: String,
    json: Value,
    page: String,
    report: String,
    /// The last record of `cgc run`.
    exit: Value,
}

impl Verdicts {
    fn of(ways: &str) -> Self {
        let bench = Bench::with("troubles", &[]);
        let program = format!("./troubles {ways}");
        let line = format!("leaks --json leaks.json --html leaks.html -- {program}");
        let text = bench.cgc(&line).ends(0).stderr.replace('\n', " ");
        bench
            .cgc(&format!("run --stats gc.jsonl -- {program}"))
            .ends(0);
        Self {
            text,
            json: bench.json("leaks.json"),
            page: fs::read_to_string(bench.path("leaks.html")).unwrap(),
            report: bench.cgc("report gc.jsonl").ends(0).stdout,
            exit: bench.json("gc.jsonl"),
        }
    }

    fn bytes(&self, part: &str) -> u64 {
        self.json["verdict"][format!("{part}_bytes")]
            .as_u64()
            .unwrap()
    }

    /// The terminal and the page both say it.
    #[track_caller]
    fn says(&self, words: &str) -> &Self {
        assert!(
            self.text.contains(words) && self.page.contains(words),
            "{words}: {}",
            self.text
        );
        self
    }

    #[track_caller]
    fn never_says(&self, words: &str) -> &Self {
        let all = format!("{} {} {}", self.text, self.page, self.json);
        assert!(!all.contains(words), "{words}: {}", self.text);
        self
    }

    #[track_caller]
    fn reports(&self, opening: &str) -> &Self {
        assert!(
            self.report.starts_with(opening),
            "{opening}: {}",
            self.report
        );
        self
    }

    fn peak_heap(&self) -> u64 {
        self.exit["peak_heap_bytes"].as_u64().unwrap()
    }
}

#[test]
fn what_is_promised_is_delivered_also_for_tiny_blocks() {
    for way in ["lose", "tiny"] {
        let it = Verdicts::of(way);
        it.says("unreachable: cgc reclaims it")
            .says("Nothing else keeps growing.");
        it.never_says("Most of the growth")
            .reports("The leak is bounded");
        assert!(it.bytes("reclaimable") > 32 * MIB, "{}", it.text);
        assert!(it.bytes("free") < it.bytes("grown") / 2, "{}", it.text);
        assert!(it.peak_heap() < 32 * MIB);
    }
}

#[test]
fn what_is_lost_while_marking_goes_on_does_not_count_as_live() {
    let bench = Bench::with("troubles", &[]);
    let mut command = bench.command("run --stats gc.jsonl -- ./troubles lose");
    Ran::from(command.env("CGC_MARKING", "concurrent").output().unwrap()).ends(0);
    let log = fs::read_to_string(bench.path("gc.jsonl")).unwrap();
    for line in log.lines() {
        let record: Value = serde_json::from_str(line).unwrap();
        assert!(record["live_bytes"].as_u64().unwrap() < MIB / 2, "{log}");
    }
    assert!(bench.json("gc.jsonl")["reclaimed_bytes"].as_u64().unwrap() > 32 * MIB);
}

#[test]
fn nothing_is_promised_while_collections_are_skipped() {
    let it = Verdicts::of("lose blind");
    it.says("another process shares")
        .never_says("cgc reclaims it");
    it.never_says("keeps them bounded")
        .never_says("cannot reclaim");
    it.reports("A leak is not bounded while");
    assert_eq!(
        (it.bytes("reclaimable"), &it.json["conclusive"]),
        (0, &false.into())
    );
    assert!(it.json["skip_causes"][0].is_string() && it.peak_heap() > 48 * MIB);
}

#[test]
fn reachable_growth_is_not_bounded() {
    let it = Verdicts::of("keep");
    it.says("of growth that cgc cannot reclaim");
    assert!(it.report.contains("not bounded: data"), "{}", it.report);
    assert!(it.bytes("reclaimable") < MIB);
}

#[test]
fn says_where_growth_outside_the_heap_lies() {
    for (ways, opening) in [
        ("pool", "Most of the memory is not bounded"),
        ("pool tidy", "Most of the memory is not bounded"),
        ("pool lose", "The growth is not bounded: memory outside"),
    ] {
        let it = Verdicts::of(ways);
        it.says("that cgc does not replace").reports(opening);
        assert!(it.text.contains("`map` in troubles"), "{}", it.text);
    }
    let it = Verdicts::of("inline");
    it.says("of late growth outside the heap")
        .never_says("Nothing keeps");
    it.reports("Most of the memory is not bounded");
    Verdicts::of("shared-pool").says("in shared mappings, growing by");
}

#[test]
fn a_report_sees_the_pool_of_a_process_that_still_runs() {
    let bench = Bench::with("troubles", &[]);
    for (ways, opening) in [
        ("pool", "Memory outside the heap is not bounded"),
        ("none", "No records yet"),
        ("lose", "The leak is bounded"),
    ] {
        let mut command =
            bench.command(&format!("run --stats {ways}.%p -- ./troubles {ways} stay"));
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = piped.spawn().unwrap();
        let said = child.stdout.as_mut().unwrap();
        said.read_exact(&mut [0; 6]).unwrap();
        let report = bench.cgc(&format!("report {ways}.{}", child.id())).stdout;
        assert!(child.wait().unwrap().success());
        assert!(report.starts_with(opening), "{ways}: {report}");
    }
}

#[test]
fn a_check_says_when_most_memory_is_another_allocators() {
    let bench = Bench::with("troubles", &[]);
    bench
        .cgc("check -- ./troubles pool tidy")
        .ends(0)
        .says("an allocator that cgc does");
    let ran = bench.cgc("check -- ./troubles keep buffers").ends(0);
    assert!(!ran.stderr.contains("allocator"), "{}", ran.stderr);
}

#[test]
fn filling_shared_buffers_is_no_growth() {
    let it = Verdicts::of("buffers");
    it.says("Nothing keeps growing.").says("of shared memory");
    assert!(
        it.bytes("grown") < 16 * MIB && it.bytes("shared") > 48 * MIB,
        "{}",
        it.text
    );
    Verdicts::of("buffers lose").reports("The leak is bounded");
}

#[test]
fn reports_descriptors_that_keep_growing() {
    for ways in ["directories", "files", "directories lose", "files few"] {
        let it = Verdicts::of(ways);
        it.says("descriptors keep growing")
            .never_says("keeps growing.");
        assert!(it.json["descriptors"]["open"].as_u64().unwrap() > 120);
        if !ways.ends_with("few") {
            it.reports("Descriptors are not bounded");
        }
    }
}

#[test]
fn does_not_claim_to_have_reclaimed_what_is_spared() {
    let bench = Bench::with("troubles", &[]);
    let line = "leaks --reclaim --stats gc.jsonl -- ./troubles";
    bench
        .cgc(&format!("{line} trickle"))
        .says("all still spared");
    assert_eq!(bench.json("gc.jsonl")["reclaimed_bytes"], 0);
    bench
        .cgc(&format!("{line} lose"))
        .says("unreachable: cgc has ");
}

#[test]
fn hidden_pointers_come_first() {
    let bench = Bench::with("xor_list", &[]);
    let ran = bench
        .cgc("leaks --exact --stress 1M -- ./xor_list 500 4")
        .says("CGC_KEEP");
    assert!(!ran.stderr.contains("keeps them bounded"), "{}", ran.stderr);
}

#[test]
fn a_program_that_escapes_is_not_cleared() {
    let bench = Bench::with("troubles", &["-static"]);
    let run = |flags: &str| {
        let mut command = bench.command(&format!("leaks --json leaks.json {flags} -- sh -c"));
        Ran::from(command.arg("./troubles lose; true").output().unwrap())
    };
    let ran = run("--error-exitcode 9")
        .ends(3)
        .says("inconclusive: `troubles` ran untracked");
    assert!(!ran.stderr.contains("no leaks") && !ran.stderr.contains("keeps growing"));
    assert_eq!(bench.json("leaks.json")["escaped"][0], "troubles");
    run("").ends(0).says("inconclusive");
    run("--error-exitcode 9 --helper troubles").ends(0);
}

#[test]
fn a_program_that_goes_out_of_sight_as_it_starts_is_not_cleared() {
    let bench = Bench::with("troubles", &[]);
    let mut command = bench.command("leaks --error-exitcode 9 -- sh -c");
    command.arg("for i in 1 2 3 4 5 6 7 8 9; do ./troubles; done; ./troubles blind-at-once");
    Ran::from(command.output().unwrap())
        .ends(3)
        .says("inconclusive");
}

#[test]
fn a_line_on_the_page_is_the_sum_over_all_processes() {
    let bench = Bench::with("troubles", &[]);
    let mut command = bench.command("leaks --exact --html leaks.html -- sh -c");
    Ran::from(
        command
            .arg("./troubles trickle; ./troubles trickle")
            .output()
            .unwrap(),
    )
    .ends(0);
    let page = fs::read_to_string(bench.path("leaks.html")).unwrap();
    assert!(
        page.contains("<code>lose</code>: 4 MiB unreachable"),
        "{page}"
    );
}
