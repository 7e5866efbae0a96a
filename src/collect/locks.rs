//! Taking the locks of every layer, in the order in which threads nest them.

use super::pacing::PACER;
use crate::{heap, profile, roots};

pub fn lock_all() {
    profile::lock_all();
    PACER.lock_unguarded();
    heap::lock_all();
    // Last, since a signal handler that has interrupted the holder of another may want one of these.
    roots::lock_all();
}

/// # Safety
/// Must follow [`lock_all`].
pub unsafe fn unlock_all() {
    // SAFETY: the caller's promise.
    unsafe {
        roots::unlock_all();
        heap::unlock_all();
        PACER.unlock();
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
