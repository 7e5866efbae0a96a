//! `CGC_STATS`: the log's format, its destinations, and the summary.

use anyhow::{Result, ensure};
use cgc_tests::{MIB, Run, Stats, with_each_collector};
use std::fs;

fn logging_to(destination: &str, scenario: &str) -> Result<Run> {
    Ok(Run::probe("settings", scenario)?.env("CGC_STATS", destination))
}

#[test]
fn lines_are_complete_and_add_up() -> Result<()> {
    with_each_collector(|collector| {
        let run = Run::probe("settings", "keeps_and_leaks")?;
        let outcome = run.collector(collector).passes()?;
        let stats = outcome.stats()?;
        let mut pauses = Vec::new();
        for line in stats.events("collection").chain([stats.exit()?]) {
            ensure!(
                line["pid"] == outcome.pid && line["collector"] == collector,
                "{line}"
            );
            ensure!(
                line["unix_ms"].is_u64() && line["elapsed_ms"].is_number(),
                "{line}"
            );
            pauses.extend(line["pause_ms"].as_f64());
        }
        let count = stats.total("collections")?;
        ensure!(count > 1 && stats.series("number")?.into_iter().eq(1..=count));
        ensure!(pauses.len() as u64 == count && pauses.iter().all(|&pause| pause > 0.0));

        let logged = |field: &str| stats.exit().ok()?[field].as_f64();
        let near = |field, ms: f64| logged(field).is_some_and(|got| (got - ms).abs() < 0.1);
        ensure!(near("total_pause_ms", pauses.iter().sum()));
        ensure!(near(
            "max_pause_ms",
            pauses.iter().copied().fold(0.0, f64::max)
        ));

        // The program keeps 16 MB and leaks 256 MiB, in slots somewhat larger than its blocks.
        ensure!(stats.total("reclaimed_bytes")? == stats.reclaimed()?);
        ensure!((192 * MIB..384 * MIB).contains(&stats.reclaimed()?));
        ensure!((16_000_000..24 * MIB).contains(&stats.total("live_bytes")?));
        let peak = stats.total("peak_heap_bytes")?;
        for (live, heap) in stats
            .series("live_bytes")?
            .into_iter()
            .zip(stats.series("heap_bytes")?)
        {
            ensure!(live <= heap && heap <= peak);
        }
        let resident = stats.series("rss_bytes")?;
        ensure!(resident.len() as u64 == count && stats.total("rss_bytes")? > 16_000_000);
        ensure!(resident.iter().all(|&bytes| bytes < 2 * outcome.peak));
        ensure!((16_000_000..2 * outcome.peak).contains(&stats.total("private_bytes")?));
        ensure!(stats.total("peak_private_bytes")? >= stats.total("private_bytes")?);
        ensure!((3..32).contains(&stats.total("descriptors")?));
        ensure!(stats.series("threads")?.iter().all(|&threads| threads == 1));
        ensure!(stats.series("root_bytes")?.iter().all(|&bytes| bytes > 0));
        Ok(())
    })
}

#[test]
fn each_process_gets_its_own_file_by_pid() -> Result<()> {
    let outcome = logging_to("Log-%p.json", "forks_and_leaks")?.passes()?;
    for pid in [outcome.pid, outcome.stdout.trim().parse()?] {
        let stats = Stats::read(&outcome.folder().join(format!("Log-{pid}.json")))?;
        ensure!(stats.reclaimed()? > 0 && stats.exit()?["pid"] == pid);
        ensure!(stats.events("collection").all(|line| line["pid"] == pid));
    }
    Ok(())
}

#[test]
fn a_shared_file_is_appended_to() -> Result<()> {
    let run = logging_to("shared log", "forks_and_leaks")?;
    let log = run.folder().join("shared log");
    fs::write(&log, "{\"version\":1,\"event\":\"earlier\"}\n")?;
    let _outcome = run.passes()?;
    let stats = Stats::read(&log)?;
    ensure!(stats.events("earlier").count() == 1 && stats.events("exit").count() == 2);
    Ok(())
}

#[test]
fn a_relative_path_survives_chdir() -> Result<()> {
    let outcome = logging_to("log", "moves_and_leaks")?.passes()?;
    ensure!(Stats::read(&outcome.folder().join("log"))?.total("collections")? > 0);
    Ok(())
}

#[test]
fn an_unwritable_file_is_named_once() -> Result<()> {
    let outcome = logging_to("missing/log", "leaks")?.finish()?;
    outcome.warned_once(&["missing/log"])
}

#[test]
fn stderr_gets_a_readable_summary() -> Result<()> {
    let outcome = logging_to(" StdErr ", "leaks")?.finish()?;
    outcome.succeeded()?;
    let summary = outcome.stderr.to_lowercase();
    for word in ["cgc", "collection", "reclaimed", "pause", "heap"] {
        ensure!(summary.contains(word), "no {word:?} in:\n{summary}");
    }
    ensure!(!summary.contains('{') && outcome.folder().read_dir()?.count() == 0);
    Ok(())
}

/// As coreutils and many other programs do in an exit handler.
#[test]
fn the_summary_survives_a_closed_stderr() -> Result<()> {
    let outcome = logging_to("stderr", "leaks_and_closes_stderr")?.finish()?;
    outcome.succeeded()?;
    ensure!(outcome.stderr.contains("reclaimed"), "{:?}", outcome.stderr);
    Ok(())
}

#[test]
fn a_file_size_limit_does_not_kill() -> Result<()> {
    let run = logging_to("log", "leaks_with_no_room_in_files")?;
    run.finish()?.succeeded()
}

#[test]
fn a_broken_pipe_does_not_kill() -> Result<()> {
    let run = logging_to("stderr", "leaks_with_nobody_reading_stderr")?;
    run.finish()?.succeeded()
}

#[test]
fn the_harness_forgives_only_a_record_cut_at_a_page() -> Result<()> {
    let record = format!(
        "{{\"version\":1,\"event\":\"exit\",\"pad\":\"{}\"}}\n",
        "x".repeat(263)
    );
    let log = tempfile::NamedTempFile::new()?;
    let count = |length: usize, next: &str| -> Result<usize> {
        fs::write(&log, format!("{}{next}", &record.repeat(20)[..length]))?;
        Ok(Stats::read(log.path())?.events("exit").count())
    };
    ensure!(count(20 * record.len(), "")? == 20);
    ensure!(count(4096, "")? == 13 && count(4096, &record)? == 14);
    ensure!(count(4000, "").is_err() && count(4000, &record).is_err());
    Ok(())
}
