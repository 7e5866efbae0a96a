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

/// Runs on a copy of libc in which one description of the lists of threads has another name.
#[test]
fn unfamiliar_glibc() -> Result<()> {
    let (mut libc, name) = (fs::read(glibc_file()?)?, b"_thread_db_pthread_list\0");
    let place = libc.windows(name.len()).position(|bytes| bytes == name);
    libc[place.context("this test needs glibc 2.34")?] = b'X';
    let run = Run::probe("skipped", "unfamiliar_glibc")?;
    let folder = run.folder().to_owned();
    fs::write(folder.join("libc.so.6"), libc)?;
    let outcome = run.env("LD_LIBRARY_PATH", folder).finish()?;
    outcome.warned_once(&["glibc", "only an allocator"])
}
