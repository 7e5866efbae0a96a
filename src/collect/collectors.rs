//! The two collectors, which differ only in what they do with the garbage.

use crate::config;
use crate::heap::sweep;
use crate::mark::Condemned;

pub trait Collector {
    fn reclaim(&self, garbage: Condemned);
}

/// The pause only marks. Garbage keeps its condemned state, which the allocator reads as free space
/// when its cursor gets there. So a slot's first touch after its death is its reuse, and garbage that
/// is never needed is never visited one object at a time.
struct MarkDontSweep;

impl Collector for MarkDontSweep {
    fn reclaim(&self, garbage: Condemned) {
        sweep::start(garbage.heap.stopped, garbage.census, garbage.kept_bytes());
    }
}

/// The pause marks, then sweeps the whole heap. Every dead slot becomes free, and empty slabs and
/// dead large objects merge with their free neighbours. The pause is longer for it, but afterwards the
/// heap holds no garbage.
struct MarkSweep;

impl Collector for MarkSweep {
    fn reclaim(&self, garbage: Condemned) {
        sweep::start(garbage.heap.stopped, garbage.census, garbage.kept_bytes());
        sweep::free_dead_slots(garbage.heap);
        sweep::finish();
    }
}

pub fn chosen() -> Option<&'static dyn Collector> {
    match config::get().collector {
        config::Collector::MarkDontSweep => Some(&MarkDontSweep),
        config::Collector::MarkSweep => Some(&MarkSweep),
        config::Collector::None => None,
    }
}
