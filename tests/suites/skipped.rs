//! A cycle that cannot see everything warns once with the cause and is counted.

use anyhow::{Context, Result, ensure};
use cgc_tests::{Run, glibc_file, with_each_collector};
use std::fs;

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

/// Runs on a copy of libc in which the first byte of `part` is different.
fn is_unfamiliar(scenario: &str, part: &[u8]) -> Result<()> {
    let mut libc = fs::read(glibc_file()?)?;
    let place = libc.windows(part.len()).position(|bytes| bytes == part);
    libc[place.context("this test needs glibc 2.34")?] = b'X';
    let run = Run::probe("skipped", scenario)?;
    let folder = run.folder().to_owned();
    fs::write(folder.join("libc.so.6"), libc)?;
    let outcome = run.env("LD_LIBRARY_PATH", folder).finish()?;
    outcome.warned_once(&["glibc", "only an allocator"])
}

#[test]
fn unfamiliar_glibc() -> Result<()> {
    is_unfamiliar("unfamiliar_glibc", b"_thread_db_pthread_list\0")
}

/// Without the index of its unwinding tables, no call's number can be proved.
#[test]
fn unfamiliar_calls() -> Result<()> {
    is_unfamiliar("unfamiliar_calls", &[1, 0x1b, 0x03, 0x3b])
}
