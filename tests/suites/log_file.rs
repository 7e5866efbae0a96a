//! The program finds no descriptor of the log's, and the log goes on whatever it does.

use anyhow::{Result, ensure};
use cgc_tests::{Run, Stats};
use std::fs;

fn is_logged_to_the_end(scenario: &str) -> Result<()> {
    let run = Run::probe("log_file", scenario)?.env("CGC_STATS", "log");
    let outcome = run.finish()?;
    if outcome.was_unsupported()? {
        return Ok(());
    }
    outcome.is_clean()?;
    let stats = Stats::read(&outcome.folder().join("log"))?;
    let last = stats.series("number")?.pop();
    ensure!(stats.reclaimed()? > 0 && last == Some(stats.total("collections")?));
    Ok(())
}

scenarios!(is_logged_to_the_end: lists_descriptors, keeps_its_user, closes_descriptors, changes_root,
    changes_user, rotates_the_log, warns_to_a_full_pipe);

#[test]
fn the_summary_reaches_the_first_stderr_and_no_other_file() -> Result<()> {
    for scenario in [
        "lists_descriptors",
        "closes_stderr_at_exit",
        "reuses_stderr",
    ] {
        let run = Run::probe("log_file", scenario)?.env("CGC_STATS", "stderr");
        let outcome = run.finish()?;
        outcome.succeeded()?;
        ensure!(outcome.stderr.contains("reclaimed"), "{scenario}");
        ensure!(
            fs::read(outcome.folder().join("data"))
                .unwrap_or_default()
                .is_empty()
        );
    }
    Ok(())
}

#[test]
fn warnings_follow_stderr_to_the_log_of_a_daemon() -> Result<()> {
    let outcome = Run::probe("log_file", "appends_stderr_to_a_file")?.passes()?;
    ensure!(fs::read_to_string(outcome.folder().join("messages"))?.contains("ignored a free"));
    Ok(())
}
