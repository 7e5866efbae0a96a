//! `CGC_SPILL`: cold memory goes to files, the program cannot tell, and nothing is lost.

use anyhow::{Result, ensure};
use cgc_tests::{COLLECTORS, MIB, Outcome, Run};
use std::fs;

/// Spills to the folder that the program starts in.
fn spilling(file: &str, scenario: &str) -> Result<Run> {
    let run = Run::probe(file, scenario)?.env("CGC_SPARE", "0");
    let folder = run.folder().to_owned();
    Ok(run.env("CGC_SPILL", folder))
}

fn eager(file: &str, scenario: &str) -> Result<Run> {
    Ok(spilling(file, scenario)?.env("CGC_SPILL_EAGER", "on"))
}

/// The largest value of a field in the log's `spill` lines.
fn most(outcome: &Outcome, field: &str) -> Result<u64> {
    let stats = outcome.stats()?;
    let values = stats.events("spill").filter_map(|it| it[field].as_u64());
    Ok(values.max().unwrap_or(0))
}

fn passes(scenario: &str) -> Result<()> {
    let outcome = spilling("spill", scenario)?.passes()?;
    ensure!(fs::read_dir(outcome.folder())?.next().is_none());
    Ok(())
}

scenarios!(passes:
    small_blocks_stay_level, large_objects_stay_level, hot_memory_stays, reading_causes_no_writes,
    cold_memory_beside_hot_is_spilled, rewritten_memory_comes_back,
    a_passing_lock_keeps_nothing_in_memory, advised_arrays_stay_level,
);

#[test]
fn a_rewritten_stack_causes_no_pauses() -> Result<()> {
    let outcome = spilling("spill", "a_rewritten_stack_stays")?.passes()?;
    ensure!(outcome.stats()?.events("spill").count() < 16);
    Ok(())
}

#[test]
fn a_lock_is_no_rewrite() -> Result<()> {
    let outcome = spilling("spill", "a_lock_is_no_rewrite")?.finish()?;
    if !outcome.was_unsupported()? {
        outcome.is_clean()?;
    }
    Ok(())
}

fn passes_eagerly(file: &str, scenario: &str) -> Result<()> {
    let outcome = eager(file, scenario)?.finish()?;
    if !outcome.was_unsupported()? {
        outcome.is_clean()?;
        ensure!(most(&outcome, "spilled_bytes")? > 0, "nothing was spilled");
    }
    Ok(())
}

fn moves_well(scenario: &str) -> Result<()> {
    passes_eagerly("spill", scenario)
}

scenarios!(moves_well:
    freeing_gives_the_files_back, a_read_brings_in_one_page, scarce_mappings_are_not_cut,
    a_bar_lasts_as_long_as_its_reason, a_moved_block_leaves_no_bar, emptying_reads_nothing_back,
);

fn goes_unnoticed(scenario: &str) -> Result<()> {
    passes_eagerly("spill_unnoticed", scenario)
}

scenarios!(goes_unnoticed:
    system_calls_reach_it, realloc_keeps_it, page_calls_keep_their_meaning,
    page_calls_beside_a_thread, secrets_are_never_written, files_are_private, forks_see_their_own,
    core_dumps_have_it, threads_lose_no_write, a_refused_emptying_changes_nothing,
    emptying_stops_at_a_lock_in_the_file, a_child_spills_beside_a_hole,
    process_madvise_keeps_its_meaning, process_madvise_through_syscall,
);

fn marks_well(scenario: &str) -> Result<()> {
    passes_eagerly("spill_marking", scenario)
}

scenarios!(marks_well:
    collections_do_not_read_it, keeps_what_it_points_to, keeps_what_is_written_later,
    keeps_what_has_come_back, reclaims_a_dropped_large_object, without_privileges,
);

fn reviews(scenario: &str) -> Result<()> {
    spilling("spill_review", scenario)?.passes().map(drop)
}

scenarios!(reviews:
    a_dead_node_holds_no_queue, garbage_on_the_disk_is_bounded, a_hash_table_is_not_brought_back,
);

#[test]
fn reviews_run_beside_the_program() -> Result<()> {
    let run = eager("spill_review", "pointers_move_meanwhile")?;
    let outcome = run.env("CGC_MARKING", "concurrent").finish()?;
    if outcome.was_unsupported()? {
        return Ok(());
    }
    let stats = outcome.is_clean().and_then(|_| outcome.stats())?;
    for is_review in [true, false] {
        ensure!(stats.events("collection").any(|it| {
            it["marking"] == "concurrent" && it["review"] == is_review && it["spilled_bytes"] != 0
        }));
    }
    Ok(())
}

#[test]
fn a_worker_keeps_what_it_inherited() -> Result<()> {
    let run = eager("spill_review", "a_worker_keeps_what_it_inherited")?;
    let outcome = run.env("CGC_MARKING", "concurrent").finish()?;
    if !outcome.was_unsupported()? {
        outcome.is_clean()?;
    }
    Ok(())
}

fn reviews_eagerly(scenario: &str) -> Result<()> {
    let run = eager("spill_review", scenario)?.without("CGC_SPARE");
    run.passes().map(drop)
}

scenarios!(reviews_eagerly:
    what_only_spilled_pages_hold_survives, a_hidden_block_is_spared, freed_pages_do_not_pile_up,
    spilled_data_earns_an_allowance,
);

fn reclaims_under_a_cap(run: Run) -> Result<()> {
    run.env("CGC_MAX_HEAP", "64M").passes()?.reclaimed_garbage()
}

fn reclaims_eagerly_spilled(scenario: &str) -> Result<()> {
    reclaims_under_a_cap(eager("spill_marking", scenario)?)
}

scenarios!(reclaims_eagerly_spilled:
    reclaims_before_malloc_fails, reclaims_what_dead_spilled_blocks_hold,
    reclaims_what_freed_chunks_held,
);

#[test]
fn a_hopeless_request_costs_no_spared_block() -> Result<()> {
    let run = eager("spill_marking", "a_hopeless_request_costs_no_spared_block")?;
    reclaims_under_a_cap(run.env("CGC_SPARE", "8M"))
}

#[test]
fn a_failing_request_takes_no_more_than_the_machine_has() -> Result<()> {
    let scenario = "a_failing_request_takes_no_more_than_the_machine_has";
    let run = eager("spill_marking", scenario)?.env("CGC_MAX_HEAP", "64M");
    let outcome = run.finish()?;
    if !outcome.was_unsupported()? {
        outcome.is_clean()?;
        outcome.reclaimed_garbage()?;
    }
    Ok(())
}

fn reclaims_rewritten(scenario: &str) -> Result<()> {
    reclaims_under_a_cap(spilling("spill_marking", scenario)?)
}

scenarios!(reclaims_rewritten: reclaims_what_came_back, reclaims_what_came_back_beside_the_rest);

fn follows_the_model(scenario: &str) -> Result<()> {
    let seeds = std::env::var("TEST_SEEDS").map_or(Ok(2), |it| it.parse())?;
    for (seed, collector) in (1..=seeds).zip(COLLECTORS.iter().cycle()) {
        let run = eager("spill_model", scenario)?.arg(seed.to_string());
        let run = run.collector(collector).env("CGC_STRESS", "16M");
        let outcome = run
            .passes()
            .map_err(|it| it.context(format!("seed {seed}")))?;
        ensure!(most(&outcome, "spilled_bytes")? > 8 * MIB);
        outcome.reclaimed_garbage()?;
    }
    Ok(())
}

scenarios!(follows_the_model: alone, amid_other_collections);

/// Eager spilling would write a rewritten chunk out again before it could come back.
#[test]
fn follows_the_model_through_rewrites() -> Result<()> {
    let seeds = std::env::var("TEST_SEEDS").map_or(Ok(2), |it| it.parse())?;
    for (seed, collector) in (1..=seeds).zip(COLLECTORS.iter().cycle()) {
        let run = spilling("spill_model", "through_rewrites")?.arg(seed.to_string());
        let run = run.collector(collector).env("CGC_STRESS", "16M");
        run.passes()
            .map_err(|it| it.context(format!("seed {seed}")))?
            .reclaimed_garbage()?;
    }
    Ok(())
}

fn overlaps_safely(scenario: &str) -> Result<()> {
    let outcome = eager("spill_overlap", scenario)?.finish()?;
    if !outcome.was_unsupported()? {
        outcome.succeeded()?;
    }
    Ok(())
}

scenarios!(overlaps_safely:
    a_new_ring_stops_the_replacement, a_new_ring_stops_the_return, a_new_protection_stays,
    handlers_behind_a_filter_see_it_whole, no_new_call_behind_a_filter,
    emptying_needs_no_fixed_mapping, close_takes_effect, close_takes_effect_on_old_kernels,
    page_calls_need_little_stack, page_calls_wait_for_a_long_return,
    page_calls_wait_for_a_slow_disk, a_queue_keeps_its_notification,
);

fn spills_nothing(run: Run, cause: &str) -> Result<()> {
    let outcome = run.finish()?;
    if !outcome.was_unsupported()? {
        outcome.warned_once(&["CGC_SPILL", cause])?;
        ensure!(most(&outcome, "spilled_bytes")? == 0);
    }
    Ok(())
}

#[test]
fn a_failed_write_leaves_memory_where_it_is() -> Result<()> {
    [
        ("full_disk", "no space"),
        ("quota", "quota"),
        ("write_error", "input/output error"),
        ("file_size_limit", "too large"),
    ]
    .into_iter()
    .try_for_each(|(scenario, cause)| spills_nothing(spilling("spill_refused", scenario)?, cause))
}

#[test]
fn too_many_mappings_are_named() -> Result<()> {
    ["too_many_mappings", "too_many_mappings_for_short_runs"]
        .into_iter()
        .try_for_each(|it| spills_nothing(spilling("spill_refused", it)?, "too many mappings"))
}

#[test]
fn an_unfit_directory_is_refused() -> Result<()> {
    [
        ("missing", "no such file"),
        ("/etc/passwd", "not a directory"),
        ("/proc", "cannot make a file"),
        ("/dev/shm", "tmpfs"),
    ]
    .into_iter()
    .try_for_each(|(directory, cause)| {
        spills_nothing(
            eager("spill_refused", "grows")?.env("CGC_SPILL", directory),
            cause,
        )
    })
}

#[test]
fn an_overlay_is_judged_by_its_upper_layer() -> Result<()> {
    passes_eagerly("spill_refused", "overlay_on_a_disk")?;
    spills_nothing(eager("spill_refused", "overlay_on_tmpfs")?, "local disk")
}

scenarios!(is_put_off: an_open_device_only_puts_it_off, a_ring_only_puts_it_off);

fn is_put_off(scenario: &str) -> Result<()> {
    let outcome = eager("spill_refused", scenario)?.finish()?;
    if !outcome.was_unsupported()? {
        outcome.warned_once(&["CGC_SPILL", "a device"])?;
    }
    Ok(())
}

#[test]
fn what_is_spilled_outlasts_chroot() -> Result<()> {
    let outcome = eager("spill_marking", "after_chroot")?.finish()?;
    if !outcome.was_unsupported()? {
        outcome.warned_once(&["CGC_SPILL", "/proc"])?;
    }
    Ok(())
}

#[test]
fn a_directory_may_vanish() -> Result<()> {
    let run = spilling("spill_refused", "directory_vanishes")?;
    fs::create_dir(run.folder().join("cold"))?;
    let outcome = run.env("CGC_SPILL", "cold").finish()?;
    outcome.warned_once(&["/cold", "no such file"])
}

#[test]
fn the_files_stay_under_their_cap() -> Result<()> {
    let outcome = spilling("spill_refused", "grows")?
        .env("CGC_SPILL_MAX", "20M")
        .finish()?;
    outcome.warned_once(&["CGC_SPILL_MAX"])?;
    ensure!((16 * MIB..=20 * MIB).contains(&most(&outcome, "file_bytes")?));
    Ok(())
}

#[test]
fn freeing_makes_room_at_the_cap() -> Result<()> {
    let run = eager("spill_refused", "frees_at_the_cap")?;
    let outcome = run.env("CGC_SPILL_MAX", "48M").finish()?;
    outcome.warned_once(&["CGC_SPILL_MAX"])?;
    ensure!(most(&outcome, "file_bytes")? <= 48 * MIB);
    Ok(())
}
