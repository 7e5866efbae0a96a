//! `--suppressions` and `--baseline`, as a build uses them.

use std::fs;

use crate::{Bench, Ran};

impl Bench {
    fn suite(&self, flags: &str, tests: &str) -> Ran {
        self.cgc(&format!("leaks --exact {flags} -- ./suite {tests}"))
    }
}

#[test]
fn shows_a_direct_leak_with_all_that_it_holds() {
    let bench = Bench::with("suite", &[]);
    let ran = bench
        .suite("--json leaks.json", "parse=10 connect=20")
        .ends(0);
    let ran = ran
        .says("`parse`: 160 bytes in 10 blocks, and 10,160 bytes with all that they hold")
        .says("held by the leaks of `parse`");
    assert!(ran.stderr.find("`parse`") < ran.stderr.find("`connect_once`"));
    let details = &bench.json("leaks.json")["site_details"];
    assert_eq!(
        (&details[0]["title"], &details[0]["held_by"][0]["site"]),
        (&"new_body".into(), &2.into())
    );
}

#[test]
fn suppresses_a_leak_with_what_it_holds_and_says_what_each_line_matched() {
    let bench = Bench::with("suite", &[]);
    let with = |rules: &str, tests| {
        fs::write(bench.path("known"), rules).unwrap();
        bench.suite(
            "--error-exitcode 9 --json leaks.json --suppressions known",
            tests,
        )
    };
    let rules = "\u{feff}# Known\r\n\r\n  leak:^pa*e$  \r\nrace:render\r\nleak:libgone.so # old";
    with(rules, "parse=10")
        .ends(0)
        .says("no leaks but those that are suppressed")
        .says("known:3: leak:^pa*e$ matched 10,160 bytes in 20 blocks from 2 sites")
        .says("known:5: leak:libgone.so matched nothing");
    with(rules, "parse=10 render=1")
        .ends(9)
        .says("1,032 bytes in 2 blocks leaked");
    let report = bench.json("leaks.json");
    assert_eq!(
        (&report["bytes"], &report["suppressions"][0]["bytes"]),
        (&1032.into(), &10_160.into())
    );
    for rule in ["leak:programs/suite.c", "leak:/suite$", "leak:xmalloc"] {
        with(rule, "parse=1 connect=1").ends(0);
    }
    with("leak:new_body", "parse=10")
        .ends(9)
        .says("160 bytes in 10 blocks leaked");
    with("leak:parse\nparse", "")
        .ends(2)
        .says("known: line 2: expected `leak:PATTERN`");
}

#[test]
fn fails_only_for_what_is_new_or_grown_also_after_a_rebuild() {
    let bench = Bench::with("suite", &[]);
    bench
        .suite("--json before.json", "parse=10 connect=20")
        .ends(0);
    for flags in [&[][..], &["-O0"], &["-O1", "-DREFACTORED"]] {
        bench.compile("suite", "suite", flags);
        let against = |tests| bench.suite("--baseline before.json --json now.json", tests);
        against("parse=10 connect=20")
            .ends(0)
            .says("0 new, 0 grown and 0 gone");
        against("parse=9")
            .ends(0)
            .says("`connect_once`: was 2,000 bytes in 20 blocks");
        against("parse=10 connect=22")
            .ends(1)
            .says("2,200 bytes in 22 blocks, up from 2,000");
        against("parse=10 connect=20 render=1")
            .ends(1)
            .says("New since the baseline");
        let new = bench.json("now.json")["baseline"]["new"].to_string();
        assert!(new.contains(r#""title":"render""#), "{new}");
    }
    bench
        .suite("--baseline before.json --error-exitcode 9", "render=1")
        .ends(9);
}

#[test]
fn reads_a_baseline_of_release_0_1_0_and_refuses_what_is_none() {
    let bench = Bench::with("suite", &[]);
    let stored = include_str!("../fixtures/leaks-v1.json");
    let with = |text: &str, flags: &str| {
        fs::write(bench.path("before.json"), text).unwrap();
        bench.suite(&format!("--baseline before.json {flags}"), "connect=20")
    };
    with(stored, "").ends(0).says("0 new, 0 grown and 0 gone");
    with(&format!("\u{feff}{}", stored.replace('\n', "\r\n")), "").ends(0);
    with(stored, "--json ./before.json")
        .ends(2)
        .says("would overwrite");
    with(&stored[..100], "").ends(2).says("not a report");
    with(r#"{"version":1}"#, "").ends(2).says("not a report");
    with(r#"{"version":2}"#, "").ends(2).says("version 2");
}
