//! Misuse of `free`, running out of memory, and the return of pages.

use anyhow::{Result, ensure};
use cgc_tests::{Run, with_each_collector};

fn warns_once(scenario: &str) -> Result<()> {
    with_each_collector(|collector| {
        let outcome = Run::probe("heap", scenario)?
            .collector(collector)
            .finish()?;
        outcome.warned_once(&["free"])?;
        ensure!(outcome.stats()?.total("invalid_frees")? > 1);
        outcome.reclaimed_garbage()
    })
}

scenarios!(warns_once:
    double_free, double_free_around_another, double_free_around_a_collection,
    double_free_by_two_threads, free_of_foreign_memory, free_inside_a_block,
);

fn passes(scenario: &str) -> Result<()> {
    with_each_collector(|collector| {
        let run = Run::probe("heap", scenario)?;
        run.collector(collector).passes().map(drop)
    })
}

scenarios!(passes:
    other_ways_to_free,
    small_blocks_freed, large_blocks_freed, small_blocks_leaked, large_blocks_leaked,
);

#[test]
fn out_of_memory_collects_and_retries() -> Result<()> {
    with_each_collector(|collector| {
        let run = Run::probe("settings", "fills_the_address_space")?;
        run.collector(collector).passes()?.reclaimed_garbage()
    })
}
