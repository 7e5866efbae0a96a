//! A cycle waits for nobody without a bound, and one that is sure to be skipped stops nobody.
//! Collection goes on once the cause has passed.

use anyhow::Result;
use cgc_tests::{BOUNDED, Run};

fn is_skipped_for_a_while(scenario: &str) -> Result<()> {
    let outcome = Run::probe("stalls", scenario)?.finish()?;
    if outcome.was_unsupported()? {
        return Ok(());
    }
    outcome.warned_once(&["nothing is reclaimed"])?;
    outcome.peaked_under(BOUNDED)?;
    outcome.reclaimed_garbage()
}

scenarios!(is_skipped_for_a_while: locked_pipe_with_input, page_behind_a_fault_handler,
    ring_by_an_inline_call, aio_seen_last_time, socket_error_seen_last_time);

fn is_never_skipped(scenario: &str) -> Result<()> {
    let outcome = Run::probe("stalls", scenario)?.passes()?;
    outcome.peaked_under(BOUNDED)?;
    outcome.reclaimed_garbage()
}

scenarios!(is_never_skipped: locked_standard_input, feeds_its_own_standard_input);
