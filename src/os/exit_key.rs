//! The one thread-specific key by which the library learns that a thread ends.

use crate::base::relaxed::Word;
use libc::{c_void, pthread_key_t};

/// Keys up to this one take no allocation to set.
const LAST_INLINE_KEY: pthread_key_t = 31;

/// One more than the key, or zero.
static KEY: Word = Word::new(0);

fn get() -> Option<pthread_key_t> {
    KEY.get().checked_sub(1).map(|key| key as pthread_key_t)
}

/// Makes the key unless it exists, and tells whether it does now. Before glibc 2.34 there is none until
/// libpthread is loaded. Callers must take turns.
///
/// It is the last inline key if possible. The libc of a `dlmopen` namespace hands out the same slots,
/// from the first on, and would overwrite an early one.
pub fn create(destructor: unsafe extern "C" fn(*mut c_void)) -> bool {
    let (mut key, mut passed_over) = (0, 0_u32);
    // SAFETY: `key` is writable, the keys deleted are those just made, and neither call allocates.
    unsafe {
        while get().is_none() && libc::pthread_key_create(&mut key, Some(destructor)) == 0 {
            match key < LAST_INLINE_KEY {
                true => passed_over |= 1 << key,
                false => KEY.set(key as usize + 1),
            }
        }
        for early in (0..LAST_INLINE_KEY).filter(|early| passed_over >> early & 1 != 0) {
            libc::pthread_key_delete(early);
        }
    }
    get().is_some()
}

/// Has the destructor run when this thread ends, or from within it, once more. May call `calloc`.
pub extern "C" fn arm() {
    if let Some(key) = get() {
        // SAFETY: the key is ours, and its value is only compared with null.
        unsafe { libc::pthread_setspecific(key, core::ptr::dangling()) };
    }
}

/// As [`arm`], for a caller that may be a signal handler.
pub extern "C" fn arm_without_allocating() {
    if get().is_some_and(|key| key <= LAST_INLINE_KEY) {
        arm();
    }
}

/// Gives the shim its turn in the destructor, and another in the next round if it asks for one.
pub fn tell_shim() {
    unsafe extern "C" {
        safe fn cgc_at_thread_exit() -> bool;
    }
    if cfg!(all(feature = "preload", not(test))) && cgc_at_thread_exit() {
        arm();
    }
}
