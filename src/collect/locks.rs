//! Taking the locks of every layer, in the order in which threads nest them.

use super::pacing::PACER;
use crate::os::{Locks, RawLock};
use crate::{heap, profile, roots};

fn of_core() -> impl Locks {
    // Roots come last, since a signal handler that has interrupted the holder of another may want theirs.
    [&PACER.raw]
        .into_iter()
        .chain(heap::locks())
        .chain(roots::locks())
}

pub fn lock_all() {
    profile::lock_all();
    of_core().for_each(RawLock::lock);
}

/// # Safety
/// Must follow [`lock_all`].
pub unsafe fn unlock_all() {
    // SAFETY: the caller's promise.
    unsafe {
        of_core().rev().for_each(|lock| lock.unlock());
        profile::unlock_all();
    }
}

/// Runs `body` while no other thread is in the middle of changing anything of ours.
pub fn with_all(body: &mut dyn FnMut()) {
    lock_all();
    body();
    // SAFETY: locked just above.
    unsafe { unlock_all() };
}
