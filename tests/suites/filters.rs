//! Behind a mild seccomp filter cgc collects. Behind another it makes no call that glibc's `malloc`
//! would not.

use anyhow::{Result, ensure};
use cgc_tests::{BOUNDED, Run};

fn survives(scenario: &str) -> Result<()> {
    let run = || Run::probe("filters", scenario);
    for run in [
        run()?.without("CGC_STATS"),
        run()?.env("CGC_STATS", "stderr"),
        run()?.env("CGC_STRESS", "1M"),
    ] {
        let outcome = run.finish()?;
        if !outcome.was_unsupported()? {
            outcome.succeeded()?;
        }
    }
    Ok(())
}

fn goes_on_collecting(scenario: &str) -> Result<()> {
    let run = Run::probe("filters", scenario)?;
    let outcome = run.env("CGC_SPARE", "0").passes()?;
    outcome.peaked_under(BOUNDED)?;
    outcome.reclaimed_garbage()
}

scenarios!(survives: by_prctl, for_all_threads, with_an_invalid_free, strict_mode,
    with_threads_forks_and_sockets, inherited_across_exec, inherited_behind_a_lenient_one,
    by_an_inline_call, forbidding_one_advice, stacked_on_a_mild_one, under_a_mild_one, for_one_thread,
    inherited_under_a_limit_on_locks, inherited_after_a_limit_on_locks,
    inherited_behind_a_ban_on_limits, inherited_from_a_child_of_vfork,
    by_an_inline_call_on_a_mild_one, by_an_inline_call_on_an_inherited_one);
scenarios!(goes_on_collecting: probes_and_failures, lenient_and_inherited, in_a_child_of_vfork,
    in_children_that_ran_no_fork_handlers, mild, mild_and_stacked, mild_by_its_arguments,
    mild_but_for_calls_with_substitutes, mild_for_all_threads, mild_for_one_thread,
    mild_from_a_child_of_vfork, mild_on_an_inherited_one);

fn stays_silent(scenario: &str) -> Result<()> {
    Run::probe("filters", scenario)?.passes().map(drop)
}

scenarios!(stays_silent: with_no_room_in_files, inherited_and_failing_calls);

#[test]
fn the_log_says_so_beforehand_and_stderr_stays_clean() -> Result<()> {
    let stats = Run::probe("filters", "by_prctl")?.passes()?.stats()?;
    let causes: Vec<_> = stats
        .events("skipped")
        .map(|line| line["cause"].to_string())
        .collect();
    ensure!(
        matches!(&causes[..], [cause] if cause.contains("seccomp")),
        "{causes:?}"
    );
    Ok(())
}

#[test]
fn a_program_that_leaks_is_warned_beforehand() -> Result<()> {
    Run::probe("filters", "after_leaking")?
        .finish()?
        .warned_once(&["seccomp"])
}
