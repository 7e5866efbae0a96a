//! Growth that is not lost. Each way of `growing.c` that grows takes 16 MiB in all.

use std::fs;
use std::io::Read;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::{Bench, Ran};

const MIB: u64 = 1 << 20;

fn explain(bench: &Bench, ways: &str) -> (Ran, Value) {
    let line = format!("leaks --error-exitcode 9 --json leaks.json -- ./growing {ways}");
    (bench.cgc(&line), bench.json("leaks.json"))
}

fn growing(report: &Value) -> &[Value] {
    report["growing"].as_array().unwrap()
}

fn passes_through(entry: &Value, function: &str) -> bool {
    let frames = entry["stack"].as_array().unwrap();
    frames.iter().any(|frame| frame["function"] == function)
}

/// Checks the size, kind and holder of what grew through `function`.
#[track_caller]
fn finds(report: &Value, function: &str, kind: &str, holder: &str) {
    let entries = growing(report).iter();
    let entries: Vec<_> = entries
        .filter(|it| it["kind"] == kind && passes_through(it, function))
        .collect();
    let bytes: u64 = entries.iter().map(|it| it["bytes"].as_u64().unwrap()).sum();
    assert!((8 * MIB..32 * MIB).contains(&bytes), "{function}: {report}");
    let held_by = entries[0]["held_by"].as_str().unwrap_or_default();
    assert!(held_by.contains(holder), "{function}: {held_by}");
    assert!(entries[0]["bytes_per_second"].as_u64().unwrap() > 0);
}

#[test]
fn names_what_holds_growth_though_the_program_tidies_up() {
    let bench = Bench::with("growing", &[]);
    let (ran, report) = explain(&bench, "load cache sessions tidy");
    let holder = "global `sessions` in growing, through blocks from `table_new`, \
                  then a chain of blocks from `push`";
    finds(&report, "open_sessions", "heap", holder);
    assert!(
        growing(&report)
            .iter()
            .all(|it| passes_through(it, "open_sessions")),
        "{report}"
    );
    assert_eq!(report["sites"], Value::Array(Vec::new()));
    let ran = ran.ends(0).says(holder).says("--spill DIR");
    let verdict = ran.stderr.lines().next().unwrap();
    assert!(
        verdict.contains("of growth that cgc cannot reclaim"),
        "{verdict}"
    );
}

#[test]
fn finds_other_roots_and_shapes() {
    let bench = Bench::with("growing", &[]);
    for (way, function, holder) in [
        ("local", "remember", "a local variable"),
        ("thread-local", "remember", "thread-local `per_thread`"),
        ("wide", "remember", "global `wide`"),
        ("journal", "append_to_journal", "global `journal`"),
        ("tight-journal", "extend_journal", "global `journal`"),
        ("tight-journal mmap", "extend_journal", "global `journal`"),
        ("pool", "refill_pool", "global `pool`"),
        ("fork sessions", "open_sessions", "global `sessions`"),
    ] {
        finds(&explain(&bench, way).1, function, "heap", holder);
    }
}

#[test]
fn the_child_of_a_bare_fork_leaves_its_parents_history_alone() {
    let report = explain(&Bench::with("growing", &[]), "sessions bare-fork").1;
    finds(&report, "open_sessions", "heap", "global `sessions`");
}

#[test]
fn attributes_growth_outside_the_heap() {
    let bench = Bench::with("growing", &[]);
    let (ran, report) = explain(&bench, "mmap sbrk unjoined");
    finds(&report, "map_pages", "mmap", "mappings");
    finds(&report, "raise_break", "sbrk", "break");
    finds(&report, "start_worker", "unjoined_threads", "joined");
    ran.ends(0).says("Join or detach");
}

#[test]
fn tells_blocks_from_mappings_of_the_same_stack() {
    let (_, report) = explain(&Bench::with("growing", &[]), "both-kinds");
    finds(&report, "keep_both_kinds", "heap", "global `both");
    finds(&report, "keep_both_kinds", "mmap", "mappings");
}

#[test]
fn the_parts_of_the_verdict_add_up_when_a_leak_outlasts_the_tidying() {
    let (_, report) = explain(&Bench::with("growing", &[]), "shed lose");
    let bytes = |part: &str| report["verdict"][format!("{part}_bytes")].as_u64().unwrap();
    let parts = [
        "unreachable",
        "growing",
        "level",
        "free",
        "outside",
        "other",
    ];
    let sum: u64 = parts.map(bytes).iter().sum();
    assert!(sum.abs_diff(bytes("grown")) < MIB, "{}", report["verdict"]);
}

#[test]
fn steady_programs_and_those_that_only_warm_up_do_not_grow() {
    let bench = Bench::with("growing", &[]);
    for ways in [
        "",
        "load",
        "cache",
        "batches",
        "munmap joined",
        "fork cache",
    ] {
        let (ran, report) = explain(&bench, ways);
        assert!(growing(&report).is_empty(), "{ways}: {}", ran.stderr);
        ran.ends(0)
            .says("cgc leaks: no leaks")
            .says("Nothing keeps growing.");
    }
}

#[test]
fn puts_the_head_of_a_lost_structure_first() {
    let bench = Bench::with("growing", &[]);
    let (ran, report) = explain(&bench, "lose");
    let text = ran.ends(9).says("cgc run").stderr;
    let order = ["Direct leaks", "lose_head", "Indirect leaks", "lose_body"];
    let exact = bench.cgc("leaks --exact -- ./growing lose").stderr;
    assert!(
        order
            .map(|words| exact.find(words).expect(&exact))
            .is_sorted(),
        "{exact}"
    );
    assert!(
        text.split_once("Indirect leaks")
            .expect(&text)
            .1
            .contains("lose_body")
    );
    assert!(passes_through(&report["sites"][0], "lose_body"));
    assert!(
        report["site_details"][0]["indirect_bytes"]
            .as_u64()
            .unwrap()
            > 8 * MIB
    );
    assert!(growing(&report).is_empty(), "{text}");
}

#[test]
fn does_not_promise_to_reclaim_what_is_lost_only_at_exit() {
    let bench = Bench::with("growing", &[]);
    let (ran, report) = explain(&bench, "dropped");
    ran.ends(9)
        .says("only as the program ended")
        .says("Direct leaks")
        .says("held by a local variable");
    assert_eq!(report["verdict"]["unreachable_bytes"], 0);
    assert!(
        growing(&report).is_empty() && passes_through(&report["growing_until_exit"][0], "remember")
    );
}

#[test]
fn a_busy_cache_that_is_dropped_at_exit_is_no_work_for_the_collector() {
    let (ran, report) = explain(&Bench::with("growing", &[]), "cache drop-cache");
    ran.ends(9)
        .says("only as the program ended")
        .says("Nothing keeps growing.");
    assert!(report["verdict"]["unreachable_bytes"].as_u64() < Some(MIB / 4));
}

#[test]
fn tells_growth_from_turnover_in_a_running_process() {
    let bench = Bench::with("growing", &[]);
    let look_at = |way| {
        let mut service = Command::new(bench.path("growing"));
        service
            .args(["service", "load", way])
            .stdout(Stdio::piped());
        let mut service = service
            .env("LD_PRELOAD", cgc_tests::library().unwrap())
            .spawn()
            .unwrap();
        service
            .stdout
            .as_mut()
            .unwrap()
            .read_exact(&mut [0])
            .unwrap();
        let ran = bench.cgc(&format!("leaks --pid {} --for 2s", service.id()));
        service.kill().unwrap();
        service.wait().unwrap();
        ran.ends(0)
    };
    look_at("sessions")
        .says("held by global `sessions` in growing")
        .says("by open_sessions");
    look_at("renew").says("Nothing keeps growing.");
}

const ODD_NAME: &str = "<img&\"src=x>";

/// A program whose file and one of whose functions have odd names.
fn with_odd_names(flags: &str) -> Bench {
    let bench = Bench::with("growing", &["-g0"]);
    let rename = "open_sessions=</svg><script>alert(1)</script>";
    bench.tool("objcopy", &["--redefine-sym", rename, "growing", ODD_NAME]);
    bench
        .cgc(&format!("leaks {flags} -- ./{ODD_NAME} sessions lose"))
        .ends(0);
    bench
}

#[test]
fn the_page_is_whole_and_keeps_names_as_text() {
    let bench = with_odd_names("--html leaks.html");
    let page = fs::read_to_string(bench.path("leaks.html")).unwrap();
    for wanted in [
        "cgc cannot reclaim",
        "Growth over time",
        "held by global <code>sessions</code> in &lt;img&amp;",
        "[growing in reachable blocks]",
        "&lt;script&gt;alert(1)",
    ] {
        assert!(page.contains(wanted), "{wanted}");
    }
    for unwanted in ["`", "<script", "<img", "<link", "href", "onload"] {
        assert!(!page.contains(unwanted), "{unwanted}");
    }
}

#[test]
#[ignore = "needs Go; make test-programs runs it"]
fn the_profile_opens_in_pprof() {
    let bench = with_odd_names("--pprof leaks.pb.gz");
    let pprof = |flags: &[&str]| {
        let mut go = Command::new("go");
        go.args(["tool", "pprof"])
            .args(flags)
            .arg(bench.path("leaks.pb.gz"));
        let ran = Ran::from(go.output().unwrap()).ends(0);
        assert_eq!(ran.stderr, "");
        ran.stdout
    };
    let growing = pprof(&["-top", "-sample_index=growing_space"]);
    assert!(
        growing.contains("</svg><script>alert(1)</script>") && !growing.contains("lose_body"),
        "{growing}"
    );
    assert!(pprof(&["-top", "-tagfocus=kind=indirect"]).contains("lose_body"));
    assert!(pprof(&["-tags"]).contains(&format!("global `sessions` in {ODD_NAME}")));
}
