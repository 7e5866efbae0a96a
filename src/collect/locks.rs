//! Taking the locks of every layer, in the order in which threads nest them.

use crate::{heap, profile, roots};

pub fn lock_all() {
    profile::lock_all();
    roots::lock_all();
    heap::lock_all();
}

/// # Safety
/// Must follow [`lock_all`].
pub unsafe fn unlock_all() {
    // SAFETY: the caller's promise.
    unsafe {
        heap::unlock_all();
        roots::unlock_all();
        profile::unlock_all();
    }
}

/// Runs `body` while no other thread is in the middle of changing anything of ours.
pub fn with_all<R>(body: impl FnOnce() -> R) -> R {
    lock_all();
    let result = body();
    // SAFETY: locked just above.
    unsafe { unlock_all() };
    result
}
