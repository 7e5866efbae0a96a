//! `CGC_FREE=quarantine`: a freed block is emptied at once, and reused only when unreachable.

use anyhow::Result;
use cgc_tests::{BOUNDED, Run, with_each_collector};

fn probe(scenario: &str) -> Result<Run> {
    Ok(Run::probe("quarantine", scenario)?.env("CGC_FREE", "quarantine"))
}

fn is_harmless(scenario: &str) -> Result<()> {
    with_each_collector(|collector| {
        let outcome = probe(scenario)?.collector(collector).passes()?;
        outcome.peaked_under(BOUNDED)?;
        outcome.reclaimed_garbage()
    })
}

scenarios!(is_harmless: after_free, after_realloc, holds_nothing);

#[test]
fn a_double_free_is_caught() -> Result<()> {
    let outcome = probe("double_free")?.finish()?;
    outcome.warned_once(&["free"])?;
    outcome.reclaimed_garbage()
}

#[test]
fn behind_a_filter_freed_blocks_are_reused() -> Result<()> {
    let run = Run::probe("filters", "freeing_much")?.env("CGC_FREE", "quarantine");
    run.passes()?.peaked_under(BOUNDED)
}
