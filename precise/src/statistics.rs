//! What a heap reports about itself. The layouts are those of `cgc_precise.h`.

use bytemuck::NoUninit;

/// A heap's counters. Sizes include headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, NoUninit)]
#[repr(C)]
pub struct Statistics {
    /// Minor and major together.
    pub collections: u64,
    /// Those that covered the whole heap: all of them, unless the collector is generational.
    pub major_collections: u64,
    /// Since the heap was made.
    pub allocated_words: u64,
    /// Taken by objects now, including garbage that no collection has found yet.
    pub used_words: u64,
    /// What objects can fill: the heap less its reserve half or relocation table.
    pub capacity_words: u64,
    /// Zero unless [`Heap::time_pauses`](crate::Heap::time_pauses) is on.
    pub total_pause_ns: u64,
    /// Zero unless [`Heap::time_pauses`](crate::Heap::time_pauses) is on.
    pub max_pause_ns: u64,
    /// Zero unless the collector is `quick-fit`.
    pub sources: Sources,
}

/// How many requests each of `quick-fit`'s sources served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, NoUninit)]
#[repr(C)]
pub struct Sources {
    /// From the list for exactly the size requested.
    pub quick_lists: u64,
    /// From the tail.
    pub tail: u64,
    /// By searching for a larger block to split.
    pub miscellaneous: u64,
}
