//! What a heap can be made with.

use std::ops::RangeInclusive;

/// The name of each algorithm.
pub const COLLECTORS: [&str; 8] = [
    "mark-sweep",
    "mark-dont-sweep",
    "quick-fit",
    "mark-compact",
    "stop-copy",
    "gen-compact",
    "gen-copy",
    "refcount",
];

/// The names that choose an algorithm's option.
pub const VARIANTS: [&str; 2] = ["mark-sweep:best-fit", "stop-copy:depth-first"];

/// The sizes that a heap may have, in words of 8 bytes.
pub const HEAP_WORDS: RangeInclusive<usize> = 16..=1 << 29;
