//! Mark-don't-sweep: the pause only marks.
//!
//! Garbage keeps its condemned state, which the allocator reads as free space when its cursor gets
//! there. So a slot's first touch after its death is its reuse, and garbage that is never needed
//! is never visited one object at a time.

use super::collector::Collector;
use crate::heap::sweep::{self, Census};

pub struct MarkDontSweep;

impl Collector for MarkDontSweep {
    unsafe fn reclaim(&self, census: Census, live_bytes: usize) {
        sweep::start(census, live_bytes);
    }
}
