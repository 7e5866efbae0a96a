//! Marking beside the running program: it loses nothing, the program cannot tell, and where it cannot
//! be done the log says why. `marking_model` has the seeded model.

use crate::surroundings::confined;
use anyhow::{Context, Result, ensure};
use cgc_tests::{Build, Outcome, Run};

/// Stress brings cycles soon, fills what they reclaim, and spares nothing.
fn forced(run: Run) -> Run {
    run.env("CGC_MARKING", "concurrent").env("CGC_STRESS", "1M")
}

/// Requires a cycle of this `way` and `cause` that has reclaimed something.
pub fn logged(outcome: &Outcome, way: &str, cause: &str) -> Result<()> {
    let stats = outcome.stats()?;
    let cycles: Vec<_> = stats.events("collection").collect();
    let is_found = cycles.iter().any(|it| {
        let has_cause = it["marking_cause"]
            .as_str()
            .is_some_and(|it| it.contains(cause));
        it["marking"] == way && has_cause && it["reclaimed_bytes"] != 0
    });
    ensure!(is_found, "no {way} cycle with {cause:?} in {cycles:?}");
    Ok(())
}

pub fn passes_with(run: Run, way: &str, cause: &str) -> Result<()> {
    let outcome = run.finish()?;
    if outcome.was_unsupported()? {
        return Ok(());
    }
    outcome.is_clean()?;
    logged(&outcome, way, cause)
}

fn loses_nothing(scenario: &str) -> Result<()> {
    passes_with(forced(Run::probe("marking", scenario)?), "concurrent", "")
}

scenarios!(loses_nothing:
    into_a_small_block, into_a_large_block, into_a_shared_mapping, into_a_new_mapping,
    into_emptied_pages, into_lazily_freed_pages, beside_a_new_mapping, into_what_the_heap_has_just_gained,
    read_into_a_block, remapped,
    block_grown_beyond_the_heap, vast_block_moves_without_a_copy,
    pinned, roots_no_longer_excluded, collect_waits_in_every_stage,
    pages_stay_shared_with_the_parent,
);

#[test]
fn hidden_blocks_are_spared() -> Result<()> {
    let run = forced(Run::probe("marking", "hidden_blocks_come_and_go")?);
    let outcome = run.env("CGC_SPARE", "1M").finish()?;
    if outcome.was_unsupported()? {
        return Ok(());
    }
    outcome.succeeded()?;
    logged(&outcome, "concurrent", "")
}

#[test]
fn keeps_what_a_closed_ring_was_using() -> Result<()> {
    for way in ["concurrent", "snapshot"] {
        let run = Run::probe("io_uring", "closed_rings")?;
        let outcome = run.env("CGC_MARKING", way).finish()?;
        if !outcome.was_unsupported()? {
            outcome.is_clean().context(way)?;
            outcome.reclaimed_garbage()?;
        }
    }
    Ok(())
}

fn probe(scenario: &str) -> Result<Run> {
    Run::probe("marking_unnoticed", scenario).map(forced)
}

fn goes_unnoticed(scenario: &str) -> Result<()> {
    passes_with(probe(scenario)?, "concurrent", "")
}

scenarios!(goes_unnoticed:
    calls_can_write, no_descriptor_signal_or_child, closing_takes_effect_at_once,
    signals_reach_the_program, no_thread_between_cycles, no_thread_in_an_idle_program, forks,
    lone_thread_is_alone_as_it_forks, spawns, execs, only_thread_exits, unshares, enters_a_namespace,
    has_no_descriptor_left, has_one_processor, thread_gets_the_id_of_a_marker,
);

fn survives_the_filter(scenario: &str) -> Result<()> {
    let outcome = probe(scenario)?.finish()?;
    if outcome.was_unsupported()? {
        return Ok(());
    }
    outcome.succeeded()?;
    logged(&outcome, "concurrent", "")
}

scenarios!(survives_the_filter: installs_a_filter_unseen, installs_a_filter_unseen_between_cycles);

#[test]
fn stops_the_world_after_a_change_in_mid_cycle() -> Result<()> {
    let protects = forced(Run::probe("marking", "small_block_protected")?);
    passes_with(protects, "stopped", "protected or remapped")?;
    let causes = [
        ("drops_privileges", "page map"),
        ("enters_a_chroot", "page map"),
        ("can_have_no_thread", "a thread"),
        ("sets_up_aio", "aio"),
        ("installs_a_filter", "a filter refuses"),
        ("own_userfaultfd", "of its own"),
        ("own_userfaultfd_from_elsewhere", "of its own"),
        ("own_userfaultfd_unseen", "of its own"),
    ];
    causes.into_iter().try_for_each(|(scenario, cause)| {
        passes_with(probe(scenario)?, "stopped", cause).context(scenario)
    })
}

#[test]
fn stops_the_world_in_docker_and_on_old_kernels() -> Result<()> {
    let program = Build::of("tests/probes/marking_unnoticed.c").compile()?;
    for surroundings in ["docker", "old-docker", "linux-3.10"] {
        let run = forced(confined(surroundings)?.arg(&program).arg("leaks"));
        passes_with(run, "stopped", "does not track writes").context(surroundings)?;
    }
    Ok(())
}
