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

pub(super) struct Capacity {
    pub(super) caches: Word,
    bytes: Word,
    /// What the last pause left, and when.
    settled: Word,
    settled_at: Word,
    /// What stripped caches have gained again.
    regretted: Word,
}

pub(super) static CAPACITY: Capacity = Capacity {
    caches: Word::new(0),
    bytes: Word::new(0),
    settled: Word::new(0),
    settled_at: Word::new(0),
    regretted: Word::new(0),
};

pub(super) fn note_gained(bytes: usize, was_stripped: bool) {
    CAPACITY.bytes.add(bytes);
    if was_stripped {
        CAPACITY.regretted.add(bytes);
    }
}

pub(super) fn note_lost(bytes: usize) {
    if bytes > 0 {
        CAPACITY.bytes.sub(bytes);
        CAPACITY.settled.adjust(|it| it.min(CAPACITY.bytes.get()));
    }
}

#[inline]
pub fn is_excessive() -> bool {
    CAPACITY.caches.get() >= LEAST_CACHES
        && CAPACITY.bytes.get()
            > CAPACITY.settled.get() + TOLERATED_BYTES + CAPACITY.regretted.get() / 2
}

/// Accepts what the caches can hold now.
pub fn settle() {
    let now = clock::roughly_now() as usize;
    if now.wrapping_sub(CAPACITY.settled_at.replace(now)) > MEMORY_SPAN {
        CAPACITY.regretted.set(0);
    }
    CAPACITY.settled.set(CAPACITY.bytes.get());
}
