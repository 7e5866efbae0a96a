//! What all caches together can hold, and when those of waiting threads are to be stripped.
//!
//! Only a pause can take slots from another thread. Threads that fill their caches again show that
//! it was in vain, and each such time the next one waits twice as long.

use crate::base::MIB;
use crate::base::relaxed::Word;
use crate::os::clock::{self, SECOND};

/// Bins are seldom full, so they hold a fraction of this.
const TOLERATED_BYTES: usize = 16 * MIB;
/// Fewer threads hold too little to be stopped for it.
const LEAST_CACHES: usize = 32;
const MEMORY_SPAN: usize = 60 * SECOND as usize;

pub(super) static CACHES: Word = Word::new(0);
static BYTES: Word = Word::new(0);
/// What the last pause left, and when.
static SETTLED: Word = Word::new(0);
static SETTLED_AT: Word = Word::new(0);
/// What stripped caches have gained again.
static REGRETTED: Word = Word::new(0);

pub(super) fn note_gained(bytes: usize, was_stripped: bool) {
    BYTES.add(bytes);
    if was_stripped {
        REGRETTED.add(bytes);
    }
}

pub(super) fn note_lost(bytes: usize) {
    if bytes > 0 {
        BYTES.sub(bytes);
        SETTLED.set(SETTLED.get().min(BYTES.get()));
    }
}

#[inline]
pub fn is_excessive() -> bool {
    CACHES.get() >= LEAST_CACHES
        && BYTES.get() > SETTLED.get() + TOLERATED_BYTES + REGRETTED.get() / 2
}

/// Accepts what the caches can hold now.
pub fn settle() {
    let now = clock::roughly_now() as usize;
    if now.wrapping_sub(SETTLED_AT.replace(now)) > MEMORY_SPAN {
        REGRETTED.set(0);
    }
    SETTLED.set(BYTES.get());
}
