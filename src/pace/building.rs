//! Telling a program that still builds up its data from one that may have begun to leak.
//!
//! Marking a structure again and again as it grows is what a correct program pays most for. But
//! code that has allocated much and lost nothing is unlikely to start, and a leak mostly comes from
//! other code. So the origin of each allocation that ends a thread's budget is sampled.

use crate::heap::origin::Origin;

const WORDS: usize = 64;

/// Its sets of origins go by their low bits.
pub(super) struct Building {
    /// Those that preceded a collection without garbage.
    trusted: [usize; WORDS],
    sampled: [usize; WORDS],
    untrusted_bytes: usize,
}

impl Building {
    pub const fn new() -> Self {
        Self {
            trusted: [0; WORDS],
            sampled: [0; WORDS],
            untrusted_bytes: 0,
        }
    }

    /// Takes `origin` to stand for the last `bytes` that were allocated.
    pub fn sample(&mut self, origin: Origin, bytes: usize) {
        let (word, bit) = (origin.index() / 64 % WORDS, 1 << (origin.index() % 64));
        if self.trusted[word] & bit == 0 {
            self.sampled[word] |= bit;
            self.untrusted_bytes += bytes;
        }
    }

    /// Whether nearly all of `growth` since the last collection is from trusted origins.
    pub fn explains(&self, growth: usize) -> bool {
        self.untrusted_bytes <= growth / 8
    }

    pub fn after_collection(&mut self, found_garbage: bool) {
        let trusted = core::array::from_fn(|word| self.trusted[word] | self.sampled[word]);
        *self = Self::new();
        if !found_garbage {
            self.trusted = trusted;
        }
    }
}
