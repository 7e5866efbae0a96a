//! What the pacer is told.

use crate::base::MIB;

/// Always granted: it repays the fixed cost of a collection, yet stays in the processor's cache.
pub(super) const LEAST_GROWTH: usize = 8 * MIB;
/// Smaller heaps get no collections for turnover, no helpers, and no marking beside the program.
pub(super) const LARGE_HEAP: usize = 24 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The heap has grown enough.
    Growth,
    /// A large heap has gone a long time without growing, and may be garbage by now.
    Turnover,
    Stress,
    /// An allocation has failed.
    OutOfMemory {
        /// How often sparing has stood in its way.
        failures: u8,
        /// Spilled memory is to come back, so that the next collection finds the garbage in it.
        recalls: bool,
    },
    /// Much has been freed while it was spilled.
    Stranded,
    /// By `cgc_collect`.
    Requested,
    /// For the sake of `cgc check`, `cgc leaks` or `cgc collect`.
    Report,
}

/// The settings that bear on pacing.
#[derive(Clone, Copy)]
pub struct Tuning {
    pub growth_percent: usize,
    /// A slow leak is collected before it has had that much.
    pub goes_by_rate: bool,
    pub max_heap: Option<usize>,
    pub stress: Option<usize>,
    /// Every chunk counts as cold.
    pub spills_eagerly: bool,
}

/// The process at one moment.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// In nanoseconds.
    pub now: u64,
    /// The bytes in objects and caches.
    pub in_use: usize,
    /// The parts of those that are in large objects, and that are spilled.
    pub large_bytes: usize,
    pub spilled_bytes: usize,
    /// Freed while they were spilled.
    pub stranded_bytes: usize,
    /// The tightest limit on mapped memory, or `usize::MAX`.
    pub mapping_limit: usize,
    /// It shares old memory with its parent, and probably with many others.
    pub is_worker: bool,
    /// Nothing is reclaimed, and the profile asks for the markings that it needs.
    pub is_only_sampled: bool,
}

impl Usage {
    pub(super) fn in_memory(&self) -> usize {
        self.in_use.saturating_sub(self.spilled_bytes)
    }
}

/// How much of the process is in memory.
#[derive(Clone, Copy)]
pub struct Residence {
    pub bytes: usize,
    /// The part that is neither the heap nor a file, if that is much.
    pub outside_heap: usize,
    /// What a review reads besides.
    pub on_disk: usize,
}

impl Residence {
    pub(super) const UNKNOWN: Self = Self {
        bytes: usize::MAX,
        outside_heap: 0,
        on_disk: 0,
    };
}
