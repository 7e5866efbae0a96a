//! Marking in a forked snapshot: it loses nothing, spares as a pause would, and leaves no child behind.

use crate::marking::{logged, passes_with};
use crate::surroundings::confined;
use anyhow::{Context, Result};
use cgc_tests::{Build, Run};

fn chosen(run: Run) -> Run {
    run.env("CGC_MARKING", "snapshot")
}

/// Stress brings cycles soon, fills what they reclaim, and spares nothing.
fn stressed(file: &str, scenario: &str) -> Result<Run> {
    Ok(chosen(Run::probe(file, scenario)?).env("CGC_STRESS", "1M"))
}

fn loses_nothing(scenario: &str) -> Result<()> {
    passes_with(stressed("snapshot", scenario)?, "snapshot", "")
}

scenarios!(loses_nothing:
    out_of_a_shared_mapping, out_of_a_mapping_that_is_not_forked, out_of_a_mapping_that_is_wiped,
    hidden_blocks_are_freed_meanwhile, child_goes_unnoticed, no_child_outlives_exec,
    no_child_outlives_exit,
);

fn goes_unnoticed(scenario: &str) -> Result<()> {
    passes_with(stressed("marking_unnoticed", scenario)?, "snapshot", "")
}

scenarios!(goes_unnoticed:
    closing_takes_effect_at_once, signals_reach_the_program, forks, spawns, unshares, drops_privileges,
);

#[test]
fn a_collection_on_request_is_awaited_in_every_stage() -> Result<()> {
    passes_with(
        stressed("marking", "collect_waits_in_every_stage")?,
        "snapshot",
        "",
    )
}

#[test]
fn a_spared_block_keeps_what_it_gains_meanwhile() -> Result<()> {
    let run = Run::probe("snapshot", "hidden_blocks_gain_pointers_meanwhile")?;
    passes_with(chosen(run), "snapshot", "")
}

#[test]
fn freeing_a_spared_block_shows_that_it_was_hidden() -> Result<()> {
    for (file, scenario) in [
        ("snapshot", "hidden_blocks_are_freed_meanwhile"),
        ("sparing", "freed_while_spared"),
    ] {
        let outcome = chosen(Run::probe(file, scenario)?).finish()?;
        outcome.warned_once(&["hides pointers"]).context(scenario)?;
        logged(&outcome, "snapshot", "")?;
    }
    Ok(())
}

#[test]
fn stops_the_world_where_there_can_be_no_snapshot() -> Result<()> {
    let causes = [
        ("snapshot", "child_is_killed", "was killed"),
        ("snapshot", "child_is_killed_and_reaped", "was killed"),
        ("snapshot", "child_is_stopped", "was killed"),
        (
            "snapshot",
            "block_that_is_not_forked",
            "lack a part of the heap",
        ),
        ("snapshot", "filter_kills_for_a_fork", "seccomp filter"),
        ("snapshot", "new_namespace_is_left_empty", "a thread"),
        ("marking_unnoticed", "sets_up_aio", "aio"),
        ("marking_unnoticed", "enters_a_chroot", "/proc"),
    ];
    causes.into_iter().try_for_each(|(file, scenario, cause)| {
        passes_with(stressed(file, scenario)?, "stopped", cause).context(scenario)
    })
}

#[test]
fn serves_docker_and_old_kernels() -> Result<()> {
    let runs = [
        ("marking_unnoticed", "closing_takes_effect_at_once"),
        ("snapshot", "out_of_a_mapping_that_is_not_forked"),
    ];
    for (file, scenario) in runs {
        let program = Build::of(format!("tests/probes/{file}.c")).compile()?;
        for surroundings in ["docker", "old-docker", "linux-3.10", "process-1", "service"] {
            let run = chosen(confined(surroundings)?.arg(&program).arg(scenario));
            passes_with(run.env("CGC_STRESS", "1M"), "snapshot", "")
                .with_context(|| format!("{scenario} in {surroundings}"))?;
        }
    }
    Ok(())
}
