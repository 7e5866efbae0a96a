//! Rare garbage is kept in case its pointers are hidden, and leaks stay bounded all the same.

use anyhow::{Result, ensure};
use cgc_tests::{MIB, Run, with_each_collector};

fn probe(scenario: &str) -> Result<Run> {
    Run::probe("sparing", scenario)
}

fn survives(scenario: &str) -> Result<()> {
    with_each_collector(|collector| {
        let outcome = probe(scenario)?.collector(collector).passes()?;
        let spared = outcome.stats()?.series("spared_bytes")?;
        ensure!(
            spared.iter().any(|&bytes| bytes > 0) && spared.iter().all(|&bytes| bytes < 10 * MIB)
        );
        outcome.peaked_under(48 * MIB)?;
        outcome.reclaimed_garbage()
    })
}

scenarios!(survives:
    hidden_from_the_start, hidden_amid_a_leak, hidden_by_another_thread, self_relative,
    optimized_base, large_block, behind_the_wrapper_of_the_leak, holding_blocks_of_the_leak,
    beside_a_leak_over_many_sites, beside_a_chain_from_a_rare_link, requested_collection,
    many_hidden_in_one_go,
);

#[test]
fn a_call_that_leaks_many_sizes_leaks_any_that_grows() -> Result<()> {
    let outcome = probe("from_a_call_that_leaks_other_sizes")?.passes()?;
    let spared = outcome.stats()?.series("spared_bytes")?;
    ensure!(
        spared.last().is_some_and(|&bytes| bytes < MIB),
        "{spared:?}"
    );
    outcome.reclaimed_garbage()
}

#[test]
fn a_larger_program_may_build_a_larger_hidden_structure() -> Result<()> {
    // So that it is collected many times meanwhile.
    let run = probe("more_hidden_beside_more_live_data")?.env("CGC_GROWTH", "1");
    run.passes()?.reclaimed_garbage()
}

#[test]
fn several_markers_do_not_miss_a_lone_hidden_block() -> Result<()> {
    let run = probe("alone_beside_a_large_heap")?.env("CGC_MARKERS", "4");
    run.passes()?.reclaimed_garbage()
}

fn is_protected(scenario: &str) -> Result<()> {
    let outcome = probe(scenario)?.finish()?;
    outcome.warned_once(&["hides pointers", "probes/sparing+0x"])?;
    outcome.reclaimed_garbage()
}

scenarios!(is_protected: freed_while_spared, reallocated_while_spared);

#[test]
fn the_setting_is_the_allowance() -> Result<()> {
    for (spare, fate) in [
        ("", "lost"),
        ("0", "lost"),
        ("16M", "lost"),
        (" 32 MiB", "kept"),
    ] {
        let outcome = probe("more_than_the_default")?
            .env("CGC_SPARE", spare)
            .passes()?;
        ensure!(outcome.stdout.trim() == fate, "not {fate} with {spare:?}");
        outcome.reclaimed_garbage()?;
    }
    Ok(())
}

#[test]
fn stress_spares_only_if_asked() -> Result<()> {
    let run = || Ok::<_, anyhow::Error>(probe("hidden_from_the_start")?.env("CGC_STRESS", "4M"));
    let outcome = run()?.finish()?;
    ensure!(outcome.stderr.contains("survivors()"), "{}", outcome.stderr);
    run()?.env("CGC_SPARE", "1M").passes()?.reclaimed_garbage()
}

#[test]
fn the_allowance_shrinks_before_malloc_fails() -> Result<()> {
    probe("near_a_limit")?
        .env("CGC_MAX_HEAP", "32M")
        .passes()?
        .reclaimed_garbage()
}

#[test]
fn freed_blocks_are_not_spared() -> Result<()> {
    for mode in ["ignore", "quarantine"] {
        probe("all_freed")?.env("CGC_FREE", mode).passes()?;
    }
    Ok(())
}
