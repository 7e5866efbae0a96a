//! The handlers that run round `fork`.
//!
//! Invariant: the child's copy of our state is never half changed. Only the forking thread lives
//! on, so it first takes every lock, which also waits out a collection. What other threads were
//! doing without a lock is only a fast path, and at worst the child loses the slots in their
//! caches. Start-up cannot be under way, because making a thread allocates. `cshim/wrap/fork.c`
//! registers these handlers first, so that they run innermost and other handlers may allocate.
//!
//! A program with one thread takes no locks: it needs none, and may be forking from a signal
//! handler that interrupted their holder.

use super::requests;
use crate::base::relaxed::Flag;
use crate::collect::pacing;
use crate::heap::old;
use crate::os::{fork, thread};
use crate::roots;
use crate::{collect, profile, stats};

static FORKING_WITH_THREADS: Flag = Flag::new(false);

pub extern "C" fn before(has_threads: bool) {
    // Python, for one, counts its threads as it forks, and warns of a second.
    if thread::background().is_some() && thread::count() == Some(2) {
        collect::concurrent::interrupt();
    }
    fork::note_forking();
    if has_threads {
        collect::lock_all();
    }
    FORKING_WITH_THREADS.set(has_threads);
}

/// # Safety
/// Must follow [`before`].
pub unsafe extern "C" fn after(in_child: bool) {
    let had_threads = FORKING_WITH_THREADS.get();
    if had_threads {
        // SAFETY: the caller's promise.
        unsafe { collect::unlock_all() };
    }
    if in_child {
        // At once, or a `vfork` child of this one could be the first to ask.
        fork::claim_memory();
        fork::claim_forked_memory();
        if had_threads {
            roots::note_threads_lost_in_fork();
        }
        collect::concurrent::forget();
        old::inherit_from(fork::parent());
        roots::sharing::after_fork_in_child();
        pacing::consult(|pacer, usage| pacer.after_fork(usage));
        stats::reset();
        requests::after_fork_in_child();
        profile::after_fork_in_child();
        stats::reopen_log_after_fork();
    }
}
