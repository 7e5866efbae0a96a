use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::{Bench, Ran, STRIPPED, source};

const EXACT: &str = "leaks --exact --json leaks.json";

fn tally(of: &Value) -> (u64, u64) {
    (
        of["bytes"].as_u64().unwrap(),
        of["blocks"].as_u64().unwrap(),
    )
}

fn functions(site: &Value) -> Vec<&str> {
    let frames = site["stack"].as_array().unwrap().iter();
    frames
        .map(|frame| frame["function"].as_str().unwrap_or("?"))
        .collect()
}

/// Bytes and blocks of the sites that have `function` on their stacks.
fn through(report: &Value, function: &str) -> (u64, u64) {
    let sites = report["sites"].as_array().unwrap().iter();
    let tallies = sites
        .filter(|site| functions(site).contains(&function))
        .map(tally);
    tallies.fold((0, 0), |sum, more| (sum.0 + more.0, sum.1 + more.1))
}

fn start_until_ready(bench: &Bench, line: &str) -> Child {
    let mut command = bench.command(line);
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let said = BufReader::new(child.stdout.as_mut().unwrap())
        .lines()
        .next();
    assert_eq!(said.unwrap().unwrap(), "ready");
    child
}

fn terminate(child: Child) -> Ran {
    kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM).unwrap();
    Ran::from(child.wait_with_output().unwrap()).ends(128 + Signal::SIGTERM as i32)
}

#[test]
fn counts_every_lost_block_by_stack_largest_first() {
    let text = fs::read_to_string(source("leaks")).unwrap();
    let line = text
        .lines()
        .position(|line| line.contains("LINE OF THE LEAK"))
        .unwrap()
        + 1;
    for level in ["-O0", "-O2"] {
        let bench = Bench::with("leaks", &[level]);
        let ran = bench.cgc(&format!("{EXACT} -- ./leaks plain")).ends(0);
        let ran = ran.says("cgc leaks: 203,064 bytes in 304 blocks leaked from");
        assert_eq!(ran.says(&format!("leaks.c:{line})")).stdout, "done\n");

        let report = bench.json("leaks.json");
        assert_eq!(
            (&report["version"], &report["exact"]),
            (&1.into(), &true.into())
        );
        let sites = &report["sites"];
        assert_eq!(
            (tally(&sites[0]), tally(&sites[1])),
            ((200_000, 2), (3000, 300))
        );
        assert_eq!(
            functions(&sites[0]),
            ["inlined_helper", "leak", "leak_large", "main"]
        );
        assert_eq!(sites[0]["stack"][0]["line"], line);
        assert_eq!(through(&report, "leak_cycle"), (64, 2));
    }
}

#[test]
fn sees_every_allocation_function() {
    let bench = Bench::with("leaks", &[]);
    bench.cgc(&format!("{EXACT} -- ./leaks calls")).ends(0);
    let bytes = 15 + 21 + 5000 + (2 << 20) + 512 + 8 + 100;
    assert_eq!(tally(&bench.json("leaks.json")), (bytes, 7));
}

#[test]
fn follows_threads_forks_handlers_and_coroutines() {
    let bench = Bench::with("leaks", &[]);
    bench.cgc(&format!("{EXACT} -- ./leaks everywhere")).ends(0);
    let report = bench.json("leaks.json");
    assert_eq!(through(&report, "leak_in_thread"), (4800, 200));
    assert_eq!(through(&report, "leak_in_child"), (840, 21));
    assert_eq!(
        through(&report, "leak_small"),
        (3000, 300),
        "inherited blocks count once"
    );
    assert_eq!(through(&report, "raise"), (168, 3));
    assert_eq!(through(&report, "leak_in_coroutine"), (360, 5));
    assert_eq!(report["unfinished_processes"], 0);
}

#[test]
fn follows_a_fork_that_has_used_vfork() {
    let bench = Bench::with("leaks", &[]);
    bench.cgc(&format!("{EXACT} -- ./leaks command")).ends(0);
    let report = bench.json("leaks.json");
    assert_eq!(through(&report, "leak_in_child"), (280, 7));
    assert_eq!(report["unfinished_processes"], 0);
}

#[test]
fn tells_apart_libraries_unloaded_from_one_address() {
    let bench = Bench::with("leaks", &[]);
    bench.plugin("a.so", "first", &[]);
    bench.plugin("b.so", "other", &[]);
    bench
        .cgc(&format!("{EXACT} -- ./leaks plugins ./a.so ./b.so ./a.so"))
        .ends(0)
        .says("plugin.c:");
    let report = bench.json("leaks.json");
    assert_eq!(
        (through(&report, "first"), through(&report, "other")),
        ((1280, 20), (640, 10))
    );
}

#[test]
fn walks_stripped_code_and_finds_its_separate_debug_file() {
    let bench = Bench::with("leaks", STRIPPED);
    bench
        .cgc(&format!("{EXACT} -- ./leaks plain"))
        .ends(0)
        .says("at ??? (leaks+0x");
    assert_eq!(functions(&bench.json("leaks.json")["sites"][0]), ["?"; 3]);

    bench.compile("leaks", "leaks", &[]);
    bench.tool("objcopy", &["--only-keep-debug", "leaks", "leaks.debug"]);
    bench.tool(
        "objcopy",
        &["--strip-all", "--add-gnu-debuglink=leaks.debug", "leaks"],
    );
    bench
        .cgc("leaks -- ./leaks plain")
        .ends(0)
        .says("by leak_large (")
        .says("leaks.c:");
}

#[test]
fn takes_no_names_from_a_file_that_was_replaced() {
    let bench = Bench::with("leaks", &["-Wl,--build-id"]);
    bench.compile("leaks", "newer", &["-O0", "-Wl,--build-id"]);
    let mut command = bench.command("leaks -- sh -c");
    Ran::from(
        command
            .arg("./leaks plain; mv newer leaks")
            .output()
            .unwrap(),
    )
    .says("at ??? (leaks+0x");
}

#[test]
fn counts_to_the_last_block_however_the_program_ends() {
    let bench = Bench::with("leaks", &[]);
    for (way, code) in [
        ("exit", 3),
        ("_exit", 3),
        ("quick_exit", 3),
        ("execvp", 0),
        ("execl", 4),
    ] {
        bench
            .cgc(&format!("{EXACT} -- ./leaks end {way}"))
            .ends(code);
        assert_eq!(tally(&bench.json("leaks.json")), (3000, 300), "{way}");
    }
    // A signal saves every register, and one may still hold the last block's address.
    let nearly_all = |way| {
        let report = bench.json("leaks.json");
        assert!((299..=300).contains(&tally(&report).1), "{way}: {report}");
        assert_eq!(report["unfinished_processes"], 0);
    };
    bench
        .cgc(&format!("{EXACT} -- ./leaks end abort"))
        .ends(134);
    nearly_all("abort");
    for way in ["idle", "busy"] {
        terminate(start_until_ready(
            &bench,
            &format!("{EXACT} -- ./leaks end {way}"),
        ));
        nearly_all(way);
    }
    bench
        .cgc("leaks -- ./leaks end kill")
        .ends(137)
        .says("1 process had no last marking");
}

#[test]
fn hears_from_a_process_that_can_open_no_file() {
    let bench = Bench::with("leaks", &[]);
    bench
        .cgc(&format!("{EXACT} -- ./leaks end confined"))
        .ends(3);
    assert_eq!(
        through(&bench.json("leaks.json"), "leak_in_child"),
        (280, 7)
    );
}

#[test]
fn reports_while_the_program_runs() {
    let bench = Bench::with("leaks", &[]);
    let mut child = start_until_ready(
        &bench,
        &format!("{EXACT} --interval 50ms -- ./leaks end serving"),
    );
    let mut lines = BufReader::new(child.stderr.as_mut().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("by leak_in_thread")));
    assert_eq!(bench.json("leaks.json")["final"], false);
    terminate(child);
    assert_eq!(bench.json("leaks.json")["final"], true);
}

#[test]
fn a_sample_estimates_small_and_large_blocks_alike() {
    let bench = Bench::with("leaks", &[]);
    for flag in ["", "--reclaim"] {
        let line = format!("leaks {flag} --json leaks.json --stats gc.jsonl -- ./leaks many");
        bench.cgc(&line).ends(0).says("cgc leaks: about");
        let report = bench.json("leaks.json");
        let small = through(&report, "leak_small").0;
        let large = tally(&report).0 - small;
        // Many standard deviations wide: the sample is random.
        assert!(
            (6_000_000..24_000_000).contains(&small),
            "{small} of 12,000,000"
        );
        assert!(
            (24_000_000..96_000_000).contains(&large),
            "{large} of 48,000,000"
        );
        let reclaimed = bench.json("gc.jsonl")["reclaimed_bytes"].as_u64().unwrap();
        assert_eq!(reclaimed > 0, !flag.is_empty());
    }
}

#[test]
fn takes_back_blocks_that_were_only_hidden() {
    let bench = Bench::with("xor_list", &[]);
    let ran = bench
        .cgc(&format!("{EXACT} --stress 1M -- ./xor_list 500 4"))
        .ends(0);
    assert_eq!(ran.says("hides pointers").stdout, "intact\n");
    assert_eq!(through(&bench.json("leaks.json"), "append"), (0, 0));
}

#[test]
fn exits_as_told_and_draws_names_as_text() {
    let bench = Bench::with("leaks", STRIPPED);
    fs::rename(bench.path("leaks"), bench.path("<b>&;x")).unwrap();
    let line = "leaks --error-exitcode 9 --flamegraph leaks.svg -- ./<b>&;x";
    let graph = || fs::read_to_string(bench.path("leaks.svg")).unwrap();
    bench.cgc(line).ends(0).says("no leaks");
    assert!(graph().contains("&lt;b&gt;&amp;;x: no leaks"));
    bench.cgc(&format!("{line} plain")).ends(9);
    assert!(graph().contains("(200,000 bytes") && !graph().contains("<b>"));
}

#[test]
fn refuses_an_unwritable_file_before_it_runs_anything() {
    let bench = Bench::empty();
    for flag in ["--json", "--flamegraph"] {
        bench
            .cgc(&format!("leaks {flag} missing/out -- touch ran"))
            .ends(2)
            .says("missing/out");
    }
    assert!(!bench.path("ran").exists());
}

#[test]
#[ignore = "needs Debian 12's jq; make test-programs runs it"]
fn agrees_with_valgrind_on_jq() {
    let bench = Bench::empty();
    let ran = bench.cgc(&format!(
        r#"{EXACT} -- jq -n last(range(1000)|"x"|ltrimstr(1))"#
    ));
    assert_eq!(ran.ends(0).stdout, "\"x\"\n");
    let report = bench.json("leaks.json");
    assert_eq!(tally(&report), (76_000, 2000));
    assert_eq!(through(&report, "jv_invalid_with_msg"), (24_000, 1000));
}

#[test]
fn sampling_survives_failed_requests_empty_blocks_and_float_traps() {
    let bench = Bench::with("leaks", &[]);
    let ran = bench.cgc("leaks --json leaks.json -- ./leaks failures");
    assert!(!ran.ends(0).says("Direct leaks").stderr.contains("Indirect"));
    let (_, blocks) = through(&bench.json("leaks.json"), "leak_after_failures");
    assert!((1..10_000_000).contains(&blocks), "{blocks}");
}
