//! Mark-sweep: the pause marks, then sweeps the whole heap.
//!
//! Every dead slot becomes free, and empty blocks and dead large objects merge with their free
//! neighbours. The pause is longer for it, but afterwards the heap holds no garbage.

use super::collector::Collector;
use crate::heap::sweep::{self, Census};

pub struct MarkSweep;

impl Collector for MarkSweep {
    unsafe fn reclaim(&self, census: Census, live_bytes: usize) {
        sweep::start(census, live_bytes);
        // SAFETY: the caller's promise.
        unsafe { sweep::free_dead_slots() };
        sweep::finish();
    }
}
