//! Makes a test of every program in `tests/cases`, or of each `SCENARIO` in it.
//!
//! A case passes when, at -O0 and -O2 and under both collectors, it exits 0, prints nothing on
//! stderr, stays bounded, and its statistics show that garbage was reclaimed. Sparing would hide a
//! missed root, so it is off, but for one more run with the default settings. `TEST_BRIEF` leaves
//! only one run, at -O2.

use anyhow::{Context, Result};
use cgc_tests::{BOUNDED, Build, COLLECTORS, Run, files_in, on_glibc, with_each_collector};
use libtest_mimic::{Arguments, Completion, Trial};
use std::path::Path;
use std::process::ExitCode;

/// A fast leak goes on growing while it is marked, which is why cgc would not choose that for it.
fn bound() -> u64 {
    let is_forced = std::env::var("TEST_MARKING").is_ok_and(|way| way != "stopped");
    BOUNDED + if is_forced { BOUNDED / 4 } else { 0 }
}

fn check(source: &Path, scenario: Option<&str>) -> Result<Completion> {
    let mut completion = Completion::Completed;
    let is_brief = std::env::var_os("TEST_BRIEF").is_some();
    for level in ["-O0", "-O2"].into_iter().skip(is_brief.into()) {
        let program = Build::of(source).flag(level).compile()?;
        let mut judge = |collector: Option<&str>, spare: &str| {
            let run = Run::new(&program)?.args(scenario);
            let outcome = match collector {
                Some(name) => run
                    .preloaded()?
                    .collector(name)
                    .env("CGC_SPARE", spare)
                    .finish()?,
                None => run.finish()?,
            };
            if outcome.was_unsupported()? {
                completion = Completion::ignored_with(outcome.stderr.trim());
                return Ok(());
            }
            outcome.is_clean()?;
            if collector.is_some() {
                outcome.peaked_under(bound())?;
                outcome.reclaimed_garbage()?;
            }
            Ok(())
        };
        let verdict = if on_glibc() {
            judge(None, "")
        } else if is_brief {
            judge(Some(COLLECTORS[0]), "0")
        } else {
            with_each_collector(|name| judge(Some(name), "0")).and_then(|()| match level {
                "-O2" => judge(Some(COLLECTORS[0]), "").context("with sparing"),
                _ => Ok(()),
            })
        };
        verdict.with_context(|| format!("at {level}"))?;
    }
    Ok(completion)
}

fn trial(name: String, source: &Path, scenario: Option<&str>) -> Trial {
    let (source, scenario) = (source.to_owned(), scenario.map(str::to_owned));
    Trial::ignorable_test(name, move || {
        check(&source, scenario.as_deref()).map_err(|error| format!("{error:#}").into())
    })
}

fn main() -> Result<ExitCode> {
    let mut trials = Vec::new();
    for (file, source) in files_in("tests/cases", "c")? {
        let text = std::fs::read_to_string(&source)?;
        let scenarios: Vec<_> = text
            .lines()
            .filter_map(|line| Some(line.strip_prefix("SCENARIO(")?.split_once(')')?.0))
            .collect();
        if scenarios.is_empty() {
            trials.push(trial(file.clone(), &source, None));
        }
        for scenario in scenarios {
            trials.push(trial(
                format!("{file}::{scenario}"),
                &source,
                Some(scenario),
            ));
        }
    }
    Ok(libtest_mimic::run(&Arguments::from_args(), trials).exit_code())
}
