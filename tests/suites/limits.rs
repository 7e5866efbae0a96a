//! What runs within a resource limit on glibc runs here, and `mallopt` is honoured.

use anyhow::Result;
use cgc_tests::{Run, with_each_collector};

/// A leak cannot fit the limit unless it is reclaimed, so these need no log.
fn passes(scenario: &str) -> Result<()> {
    with_each_collector(|collector| {
        let run = Run::probe("limits", scenario)?.without("CGC_STATS");
        run.collector(collector).passes().map(drop)
    })
}

scenarios!(passes:
    lock_then_allocate, allocate_then_lock, lock_then_leak, freeing_unlocks,
    leak_within_data_limit, leak_within_address_limit, freed_room_serves_anything,
    realloc_needs_no_second_copy, refused_realloc_takes_no_room,
    never_trimmed, reserve_serves_small_blocks,
);

fn capped(scenario: &str) -> Result<Run> {
    Ok(Run::probe("limits", scenario)?.env("CGC_MAX_HEAP", "64M"))
}

#[test]
fn pages_that_were_given_back_do_not_count() -> Result<()> {
    capped("drifting_sizes")?.passes().map(drop)
}

#[test]
fn collections_that_make_no_room_come_to_an_end() -> Result<()> {
    let outcome = capped("full_of_live_data")?.finish()?;
    outcome.succeeded()?;
    outcome.warned_once(&["collections make no room"])?;
    outcome.reclaimed_garbage()
}
