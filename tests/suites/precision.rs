//! The other half of correctness: what is unreachable gets reclaimed.

use anyhow::{Context, Result, ensure};
use cgc_tests::{Run, with_each_collector};

#[test]
fn random_graphs_match_an_exact_model() -> Result<()> {
    with_each_collector(|collector| {
        for seed in 1..=8 {
            let run = Run::probe("reachability", "random_graphs")?.collector(collector);
            let pointers = ["any", "aligned"][seed % 2];
            let run = run.arg(seed.to_string()).env("CGC_POINTERS", pointers);
            run.passes().with_context(|| format!("seed {seed}"))?;
        }
        Ok(())
    })
}

#[test]
fn hidden_pointers_are_lost() -> Result<()> {
    with_each_collector(|collector| {
        let run = Run::probe("settings", "hidden_pointers_are_lost")?.env("CGC_SPARE", "0");
        run.collector(collector).passes().map(drop)
    })
}

mod false_retention {
    use super::*;

    fn is_under_one_percent(scenario: &str) -> Result<()> {
        let printed = Run::probe("retention", scenario)?.passes()?.stdout;
        let (garbage, retained) = printed.trim().split_once(' ').context("no figures")?;
        println!("{scenario}: {retained} of {garbage} bytes retained");
        ensure!(retained.parse::<u64>()? < garbage.parse::<u64>()? / 100);
        Ok(())
    }

    scenarios!(is_under_one_percent: random_bytes, text, numbers);
}

mod released {
    use super::*;

    fn check(scenario: &str) -> Result<()> {
        with_each_collector(|collector| {
            let outcome = Run::probe("release", scenario)?
                .collector(collector)
                .finish()?;
            if outcome.was_unsupported()? {
                return Ok(());
            }
            outcome.is_clean()
        })
    }

    scenarios!(check:
        pipe_read, pipe_closed, stream_read, datagrams_read, socket_closed, written_to_a_file,
        epoll_deleted, epoll_replaced, epoll_file_closed, epoll_set_closed,
        timer_deleted, signal_delivered, aio_destroyed,
        stacks_of_joined_threads, stacks_of_unjoined_threads, stacks_of_detached_threads,
        storage_of_joined_threads, results_of_joined_threads,
        dead_frames, dead_frames_of_another_thread,
        mapping_unmapped, library_unloaded, holder_freed,
    );
}
