//! `cgc report` from outside, on a stored version-1 log and on logs made to strain it.

#[path = "report/marking.rs"]
mod marking;

use std::fs;
use std::io::{BufWriter, Write};
use std::process::{Child, Command, Stdio};

const LOG: &str = include_str!("fixtures/stats-v1.jsonl");

fn start(arguments: &[&str]) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cgc"));
    command.arg("report").args(arguments).stdin(Stdio::piped());
    command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

/// The report with its spacing folded, or the error.
fn finish(child: Child) -> Result<String, String> {
    let output = child.wait_with_output().unwrap();
    let fold = |text| {
        String::from_utf8_lossy(text)
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    match output.status.code() {
        Some(0) => Ok(fold(&output.stdout)),
        Some(2) => Err(fold(&output.stderr)),
        _ => panic!("{output:?}"),
    }
}

fn report(log: impl AsRef<[u8]>, options: &[&str]) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, log).unwrap();
    finish(start(&[&[file.path().to_str().unwrap()], options].concat()))
}

fn page(log: &str, options: &[&str]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    report(
        log,
        &[&["--html", file.path().to_str().unwrap()], options].concat(),
    )
    .unwrap();
    fs::read_to_string(file).unwrap()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in: {text}");
    }
}

#[test]
fn sums_up_a_version_1_log() {
    let expected = [
        "Period 2 s from 2025-12-21T03:28:20Z",
        "Processes 2, of which 1 exited",
        "Collections 4 Skipped 1: a thread did not stop Reclaimed 13 MiB Heap 11 MiB",
        "median 412 µs",
        "longest 2.09 ms Time paused 4.25 ms Invalid frees 2",
        "700 3 12 MiB 3 MiB 11 MiB 2.09 ms 701 1 1 MiB 512 KiB 2 MiB 250 µs",
    ];
    assert_has(&report(LOG, &[]).unwrap(), &expected);
}

#[test]
fn picks_one_process() {
    let expected = [
        "700, exited",
        "1 MiB at the first collection, 3 MiB at the last",
        "0.2% of",
    ];
    assert_has(&report(LOG, &["--pid", "700"]).unwrap(), &expected);
    assert_has(
        &report(LOG, &["--pid", "9"]).unwrap_err(),
        &["no record of pid 9"],
    );
}

#[test]
fn tells_two_lives_of_one_pid_apart() {
    assert_has(
        &report(LOG.repeat(2), &["--pid", "700"]).unwrap(),
        &["Processes 2"],
    );
}

#[test]
fn reads_a_log_that_is_still_being_written() {
    let expected = ["Collections 4", "0 exited", "1 incomplete record"];
    assert_has(&report(&LOG[..LOG.len() - 30], &[]).unwrap(), &expected);
    assert_has(&report("", &[]).unwrap(), &["No records yet"]);
}

#[test]
fn says_when_it_passes_over_an_unknown_event() {
    let log = LOG.replace(r#""skipped""#, r#""postponed""#);
    assert_has(&report(log, &[]).unwrap(), &["1 unknown record"]);
}

#[test]
fn says_why_it_cannot_read_a_log() {
    for (log, line, cause) in [
        (b"hello\n".to_vec(), "no line", "not a cgc"),
        (br#"{"level":"info"}"#.into(), "no line", "not a cgc"),
        (
            LOG.replace("\"pause_ms\":1.5,", "").into(),
            "line 2",
            "pause_ms",
        ),
        (LOG.replace(":1.5,", ":-1.5,").into(), "line 2", "negative"),
        (
            LOG.replace("\"version\":1", "\"version\":2").into(),
            "line 1",
            "version 2",
        ),
        (vec![0x1f, 0x8b, 8], "gzip", "cut short"),
        (b"LPKSHHRH".into(), "binary journal", "journalctl --file"),
        (vec![b'x'; 3 << 20], "no line", "not a cgc"),
    ] {
        assert_has(&report(log, &[]).unwrap_err(), &[line, cause]);
    }
}

fn report_on_all(logs: &[&[u8]]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let write = |(index, log)| {
        let path = folder.path().join(format!("{index}"));
        fs::write(&path, log).unwrap();
        path.to_str().unwrap().to_owned()
    };
    let paths: Vec<_> = logs.iter().enumerate().map(write).collect();
    finish(start(&Vec::from_iter(paths.iter().map(String::as_str)))).unwrap()
}

/// Each is the log in two halves, which the tool of that name compressed one after the other.
const ARCHIVES: [(&str, &[u8]); 4] = [
    ("gzip", include_bytes!("fixtures/stats-v1.jsonl.gz")),
    ("xz", include_bytes!("fixtures/stats-v1.jsonl.xz")),
    ("bzip2", include_bytes!("fixtures/stats-v1.jsonl.bz2")),
    ("zstd", include_bytes!("fixtures/stats-v1.jsonl.zst")),
];

#[test]
fn unpacks_a_file_or_a_pipe_by_its_content_and_notices_damage() {
    let plain = report(LOG, &[]);
    for (tool, archive) in ARCHIVES {
        assert_eq!(report(archive, &[]), plain, "{tool}");
        let mut child = start(&[]);
        child.stdin.take().unwrap().write_all(archive).unwrap();
        assert_eq!(finish(child), plain, "{tool}");

        let cut = &archive[..archive.len() - 20];
        assert_has(&report(cut, &[]).unwrap_err(), &[tool, "cut short"]);
        let mut flipped = archive.to_vec();
        flipped[archive.len() - 3] ^= 0x10;
        assert_has(&report(flipped, &[]).unwrap_err(), &[tool, "damaged"]);
    }
}

#[test]
fn the_order_of_rotated_logs_does_not_matter_even_in_one_stream() {
    let whole = report(LOG, &[]).unwrap();
    let lines: Vec<_> = LOG.split_inclusive('\n').collect();
    let parts: Vec<_> = lines.chunks(2).map(<[&str]>::concat).collect();
    for order in [[0, 1, 2], [2, 1, 0], [1, 2, 0], [2, 0, 1], [0, 2, 1]] {
        let logs = order.map(|index| parts[index].as_bytes());
        assert_eq!(report_on_all(&logs), whole, "{order:?}");
        assert_eq!(report(logs.concat(), &[]).unwrap(), whole, "{order:?}");
    }
    let newest_first: String = lines.into_iter().rev().collect();
    assert_eq!(report(newest_first, &[]).unwrap(), whole);
}

#[test]
fn a_record_in_two_files_counts_once_and_a_file_without_any_is_named() {
    let said = report_on_all(&[LOG.as_bytes(), b"", b"hello\n", ARCHIVES[0].1]);
    let whole = report(LOG, &[]).unwrap();
    assert_has(
        &said,
        &[&whole, "6 repeated records", "No record was found in"],
    );
}

#[test]
fn finds_records_behind_any_logger_and_between_other_lines() {
    let whole = report(LOG, &[]).unwrap();
    let others = r#"-- Boot 5d1c --
Dec 21 03:28:20 host app[700]: listening {on 80} {"version":7,"event":"exit"} {
{"level":"info","msg":"{","n":[1,2]}"#;
    for form in [
        "Dec 21 03:28:20 host app[700]: RECORD",
        "2025-12-21T03:28:20+0000 host app[700]: RECORD",
        "<30>Dec  1 03:28:20 host app[700]: RECORD#012",
        "<30>1 2025-12-21T03:28:20Z host app 700 - [a@1 b=\"{c}\"] \u{feff}RECORD",
        "2025-12-21T03:28:20.100000000Z stderr F RECORD",
        "\x1b[36mapp-1  |\x1b[0m RECORD\r",
        r#"{"_PID":"700","MESSAGE":QUOTED,"SYSLOG_RAW":QUOTED}"#,
        r#"{"_PID":"700","MESSAGE":BYTES}"#,
        r#"{"log":QUOTED,"stream":"stderr","time":"2025-12-21T03:28:20Z"}"#,
        r#"{"host":"a","fields":RECORD}"#,
        "level=info msg=QUOTED unit=app",
    ] {
        let wrap = |record: &str| {
            let message = format!("{record}\n");
            let line = form
                .replace("RECORD", record)
                .replace("QUOTED", &serde_json::to_string(&message).unwrap())
                .replace("BYTES", &format!("{:?}", message.as_bytes()));
            format!("{others}\n{line}\n")
        };
        let said = report(LOG.lines().map(wrap).collect::<String>(), &[]).unwrap();
        let expected = format!("{whole} 18 other lines were passed over.");
        assert_eq!(said, expected, "{form}");
    }
}

/// A record of pid 1, from a process that started at `start` seconds.
fn record(start: u64, second: u64, event: &str, fields: &str) -> String {
    let (unix_ms, elapsed_ms) = ((start + second) * 1000, second * 1000);
    let times = format!(r#""unix_ms":{unix_ms},"elapsed_ms":{elapsed_ms}"#);
    format!(r#"{{"version":1,"event":"{event}","pid":1,{times},"collector":"c",{fields}}}"#) + "\n"
}

fn collection(start: u64, number: u64, live_mib: u64) -> String {
    let (live, heap) = (live_mib << 20, (live_mib + 8) << 20);
    let sizes = format!(r#""live_bytes":{live},"reclaimed_bytes":8388608,"heap_bytes":{heap}"#);
    let fields = format!(r#""number":{number},"pause_ms":1,{sizes}"#);
    record(start, number, "collection", &fields)
}

#[test]
fn opens_by_saying_whether_the_leak_is_bounded() {
    let level: String = (1..=9).map(|number| collection(0, number, 2)).collect();
    let rising: String = (1..=9)
        .map(|number| collection(0, number, number))
        .collect();
    let skip = |second| record(0, second, "skipped", r#""cause":"c","heap_bytes":1"#);
    let fields = r#""invalid_frees":0,"heap_bytes":1,"peak_heap_bytes":1024"#;
    let exit = record(0, 20, "exit", fields);
    for (log, opening) in [
        (level.clone(), "The leak is bounded: cgc reclaimed 72 MiB,"),
        (level.clone() + &skip(10) + &exit, "The leak is bounded"),
        (level + &skip(10) + &skip(11), "A leak is not bounded while"),
        (rising, "The leak is not bounded: data that the program"),
        (collection(0, 1, 2), "It takes 3 collections"),
        (exit.replace(r#""c""#, r#""none""#), "No leak is bounded"),
        (exit, "No leak shows: the heap stayed within 1 KiB"),
    ] {
        let said = report(&log, &[]).unwrap();
        assert!(said.starts_with(opening), "{said}");
        assert_has(&page(&log, &[]), &[opening]);
    }
}

/// Thirty collections, with further fields by their number.
fn collections_with(fields: impl Fn(u64) -> String) -> String {
    let line =
        |number| collection(0, number, 2).replace("}\n", &format!(",{}}}\n", fields(number)));
    (1..=30).map(line).collect()
}

#[test]
fn frees_of_what_may_have_been_reclaimed_come_first() {
    let fields = r#""invalid_frees":19997,"heap_bytes":1,"peak_heap_bytes":1"#;
    let exit = record(0, 40, "exit", fields);
    let before_exit = collections_with(|number| format!(r#""invalid_frees":{}"#, number / 9));
    for log in [collection(0, 1, 2) + &exit, before_exit] {
        let said = report(log, &[]).unwrap();
        assert!(said.starts_with("Live data may have been lost"), "{said}");
        assert!(
            said.contains("CGC_KEEP") && !said.contains("CGC_FREE") && !said.contains("is bounded")
        );
    }
    for log in [exit, collections_with(|_| r#""invalid_frees":5"#.into())] {
        let said = report(log, &[]).unwrap();
        assert!(
            said.contains("CGC_FREE") && !said.contains("CGC_KEEP"),
            "{said}"
        );
    }
}

#[test]
fn looks_beyond_the_heap_and_tells_a_step_from_a_trend() {
    let memory = |private: u64, roots: u64| {
        let (private, roots) = (private << 20, roots << 20);
        format!(r#""rss_bytes":{roots},"private_bytes":{private},"root_bytes":{roots}"#)
    };
    let opening = |fields: &dyn Fn(u64) -> String| report(collections_with(fields), &[]).unwrap();
    let pool = opening(&|number| memory(10 * number, 10 * number));
    assert!(
        pool.starts_with("The growth is not bounded: memory outside"),
        "{pool}"
    );
    let shared = opening(&|number| memory(20, 10 * number));
    assert!(shared.starts_with("The leak is bounded"), "{shared}");
    let level = |number| if number < 25 { 200 } else { 900 };
    let runtime = opening(&|number| memory(level(number), level(number)));
    assert!(runtime.starts_with("The leak is bounded"), "{runtime}");
    assert_has(
        &runtime,
        &[
            "stepped up once",
            "Roots 900 MiB",
            "pauses come mostly from the roots",
        ],
    );

    let page = page(&collections_with(|number| memory(number, number)), &[]);
    assert_has(&page, &["resident memory", "Roots, which"]);
}

#[test]
fn growth_that_outlasts_the_collections_shows_though_the_program_tidies_up() {
    let log: String = (1..=4).map(|it| collection(0, it, 20 * it)).collect();
    let fields = r#""invalid_frees":0,"heap_bytes":1,"peak_heap_bytes":200000000"#;
    let ending_at = |second| report(log.clone() + &record(0, second, "exit", fields), &[]).unwrap();
    assert_has(&ending_at(10), &["not bounded: data", "went on to 191 MiB"]);
    assert!(!ending_at(3600).contains("not bounded"));
}

#[test]
fn a_quick_start_up_neither_hides_a_slow_leak_nor_passes_for_one() {
    let at = |&(second, live): &(u64, u64)| collection(0, second, live);
    let records = [(1, 8), (3, 60), (9, 190), (22, 218), (60, 226)];
    let log = String::from_iter(records.iter().map(at));
    assert_has(&report(&log, &[]).unwrap(), &["too early to tell"]);
    let ending_with = |peak: u64| {
        let fields = format!(r#""invalid_frees":0,"heap_bytes":1,"peak_heap_bytes":{peak}"#);
        report(log.clone() + &record(0, 100, "exit", &fields), &[]).unwrap()
    };
    assert_has(&ending_with(242 << 20), &["not bounded: data"]);
    assert!(!ending_with(234 << 20).contains("not bounded"));
}

#[test]
fn a_leak_that_is_all_spared_shows() {
    let log = collections_with(|number| format!(r#""spared_bytes":{}"#, number * 40_000));
    let fields = r#""invalid_frees":0,"heap_bytes":1,"peak_heap_bytes":1"#;
    let said = report(
        log.replace("8388608", "0") + &record(0, 90, "exit", fields),
        &[],
    )
    .unwrap();
    assert!(
        said.starts_with("A leak shows, and is not yet reclaimed"),
        "{said}"
    );
}

#[test]
fn a_last_collection_does_not_make_up_for_many_skipped() {
    let skip = |second| record(0, second, "skipped", r#""cause":"c","heap_bytes":1"#);
    let log = (1..30).map(skip).collect::<String>() + &collection(0, 30, 2);
    assert_has(
        &report(log, &[]).unwrap(),
        &["not bounded while collections are skipped, as 9 of"],
    );
}

#[test]
fn the_charts_of_a_log_share_their_time_axis() {
    let fields = r#""invalid_frees":0,"heap_bytes":1,"peak_heap_bytes":1"#;
    let page = page(
        &(collection(0, 1, 2) + &record(0, 3600, "exit", fields)),
        &[],
    );
    assert_eq!(
        page.matches("60 min").count(),
        page.matches("<svg").count() + 1
    );
}

#[test]
fn gives_up_on_a_line_of_nested_braces_by_a_stated_limit() {
    for opening in ["{", r#"{"a":"#] {
        let line = opening.repeat(5_000_000 / opening.len()) + "\n";
        assert_has(
            &report(&line, &[]).unwrap_err(),
            &["more than 100 opening braces"],
        );
        assert_has(
            &report(line + LOG, &[]).unwrap(),
            &["Collections 4", "gave up in 1 line"],
        );
    }
}

#[test]
fn tells_containers_with_one_pid_apart_but_follows_a_clock_that_is_set() {
    let pair = |number| collection(100, number, 50) + &collection(103, number, number);
    let said = report((1..=9).map(pair).collect::<String>(), &[]).unwrap();
    assert_has(&said, &["from 1 MiB to 9 MiB", "Processes 2,"]);

    let stepped = |number| collection(if number < 5 { 9000 } else { 50 }, number, 2);
    let said = report((1..=9).map(stepped).collect::<String>(), &[]).unwrap();
    assert_has(&said, &["Period 8 s", "Process 1, still running"]);
}

#[test]
fn does_not_overwrite_the_log_with_the_page() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, LOG).unwrap();
    let path = file.path().to_str().unwrap();
    assert_has(
        &finish(start(&[path, "--html", path])).unwrap_err(),
        &["overwrite"],
    );
    assert_eq!(fs::read_to_string(path).unwrap(), LOG);
}

#[test]
fn plots_on_a_page_where_text_stays_text() {
    let page = page(&LOG.replace("a thread", "<script>"), &["--pid", "700"]);
    assert_has(
        &page,
        &[
            "Heap and live data",
            "Reclaimed so far",
            "Pauses",
            "&lt;script&gt;",
        ],
    );
    assert_eq!(page.matches("<svg").count(), 3);
    assert!(
        ["<script", "src=", "href="]
            .iter()
            .all(|tag| !page.contains(tag))
    );
}

#[test]
fn plots_extreme_values() {
    let log = LOG
        .replace("3145728", &u64::MAX.to_string())
        .replace("0.412", "1e300");
    let log = log
        .replace("600.25", "1e300")
        .replace("1766287700900", &u64::MAX.to_string());
    assert_has(&page(&log, &[]), &["16 EiB"]);
}

#[test]
fn memory_does_not_grow_with_lines_processes_or_causes() {
    let mut child = start(&["-"]);
    let status = format!("/proc/{}/status", child.id());
    let mut input = BufWriter::new(child.stdin.take().unwrap());
    let mut own_kib_after = |steps: std::ops::Range<u32>| {
        for step in steps {
            for pid in [1, step + 2] {
                let fields =
                    format!(r#""pid":{pid},"unix_ms":{step},"elapsed_ms":{step},"collector":"c""#);
                let event = format!(r#""event":"skipped","cause":"{step}","heap_bytes":1"#);
                writeln!(input, r#"{{"version":1,{fields},{event}}}"#).unwrap();
            }
        }
        // Pages of the executable come and go with the page cache, so they are left out.
        let status = fs::read_to_string(&status).unwrap();
        let own = status
            .split("RssAnon:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next();
        own.unwrap().parse::<u64>().unwrap()
    };
    let (early, late) = (own_kib_after(0..4000), own_kib_after(4000..40_000));
    drop(input);
    assert_has(&finish(child).unwrap(), &["Processes 40001"]);
    assert!(late < early + 512, "from {early} KiB to {late} KiB");
}
