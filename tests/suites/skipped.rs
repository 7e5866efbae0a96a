//! A cycle that cannot see everything warns once with the cause and is counted.

use anyhow::{Result, ensure};
use cgc_tests::{Run, with_each_collector};

fn is_skipped(scenario: &str, cause: &str) -> Result<()> {
    with_each_collector(|collector| {
        let outcome = Run::probe("skipped", scenario)?
            .collector(collector)
            .finish()?;
        if outcome.was_unsupported()? {
            return Ok(());
        }
        outcome.warned_once(&[cause])?;
        let stats = outcome.stats()?;
        let skipped: Vec<_> = stats.events("skipped").collect();
        ensure!(skipped.len() >= 2);
        ensure!(stats.total("skipped_collections")? == skipped.len() as u64);
        for line in skipped {
            let named = line["cause"]
                .as_str()
                .is_some_and(|text| text.contains(cause));
            ensure!(named, "{cause} is not the cause in {line}");
        }
        Ok(())
    })
}

#[test]
fn no_proc() -> Result<()> {
    is_skipped("no_proc", "/proc")
}

#[test]
fn thread_that_will_not_stop() -> Result<()> {
    is_skipped("thread_that_will_not_stop", "thread")
}

#[test]
fn thread_stuck_in_vfork() -> Result<()> {
    is_skipped("thread_stuck_in_vfork", "thread")
}

#[test]
fn io_uring() -> Result<()> {
    is_skipped("io_uring", "io_uring")
}

#[test]
fn messages_behind_an_error() -> Result<()> {
    is_skipped("messages_behind_an_error", "socket")
}
