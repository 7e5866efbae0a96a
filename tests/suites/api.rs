//! `cgc.h`, both preloaded and linked with `-lcgc`.

use anyhow::{Context, Result};
use cgc_tests::{Build, Run, with_each_collector};

fn both_ways(scenario: &str, collector: &str) -> Result<()> {
    let preloaded = Run::probe("api", scenario)?;
    preloaded
        .collector(collector)
        .passes()
        .context("preloaded")?;
    let linked = Run::new(Build::of("tests/probes/api.c").linked().compile()?)?;
    linked
        .arg(scenario)
        .collector(collector)
        .passes()
        .context("linked")?;
    Ok(())
}

fn check(scenario: &str) -> Result<()> {
    with_each_collector(|collector| both_ways(scenario, collector))
}

scenarios!(check:
    collect, pauses_nest, statistics, statistics_of_other_sizes,
    pins_nest, free_ends_a_pin, many_pins, pins_of_no_block,
    pointer_free, pointer_free_memory_is_reused,
    added_roots, added_roots_that_were_unmapped, excluded_globals, excluded_mapping,
    bad_root_ranges, from_many_threads,
);

#[test]
fn collect_when_off() -> Result<()> {
    both_ways("collect_when_off", "none")
}
