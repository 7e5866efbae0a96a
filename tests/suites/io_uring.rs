//! What the kernel holds for a ring. `tests/programs/liburing.sh` runs the same through liburing.

use anyhow::Result;
use cgc_tests::{Outcome, Run};

fn judge(scenario: &str, verdict: impl Fn(&Outcome) -> Result<()>) -> Result<()> {
    let outcome = Run::probe("io_uring", scenario)?.finish()?;
    if outcome.was_unsupported()? {
        return Ok(());
    }
    verdict(&outcome)
}

fn is_followed(scenario: &str) -> Result<()> {
    judge(scenario, Outcome::is_clean)
}

fn is_skipped(scenario: &str) -> Result<()> {
    judge(scenario, |outcome| outcome.warned_once(&["io_uring"]))
}

scenarios!(is_followed:
    user_data, overflowed_completions, buffers_of_requests_that_look_alike, vectors, messages,
    multishot_requests, updated_user_data, registered_buffers, tags_of_registered_files,
    provided_buffers, a_buffer_ring_in_the_heap, closed_rings, rings_come_and_go,
    reads_into_untouched_pages_during_a_pause, no_liburing_is_found,
);

scenarios!(is_skipped:
    an_unknown_opcode, an_unknown_registration, an_unreadable_vector,
    a_submission_by_another_process,
);
