//! `cgc report` from outside, on a stored version-1 log and on logs made to strain it.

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
fn names_the_line_that_is_no_record() {
    for (log, line, cause) in [
        (format!("{LOG}hello\n").into_bytes(), "line 7", "not a cgc"),
        (br#"{"level":"info"}"#.into(), "line 1", "not a cgc"),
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
        (vec![0x1f, 0x8b, 8], "line 1", "compressed"),
        (vec![0; 1 << 20], "line 1", "too long"),
    ] {
        assert_has(&report(log, &[]).unwrap_err(), &[line, cause]);
    }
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
