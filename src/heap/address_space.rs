//! How much the heap may map and keep beyond what it uses.
//!
//! Ordinarily address space is free, and the heap takes it in long steps. Under `ulimit -v` or
//! `-d`, or after `mlockall`, each mapped page counts, and the program needs the rest for its own
//! mappings and stacks. A real-time program may ask the opposite, by `mallopt`: never to lose a page.

use crate::base::relaxed::{Flag, Word};
use crate::base::{KIB, MIB};
use crate::os::{HUGE_PAGE, limits};

/// What one page of state bytes covers.
pub const LEAST_STEP: usize = 64 * KIB;
const LARGEST_STEP: usize = 64 * MIB;
/// Locked pages are resident, so even without a limit they are worth sparing.
const AS_IF_LIMITED_TO: usize = 256 * MIB;

static LIMIT: Word = Word::new(usize::MAX);
/// What the program has asked for by `mallopt`.
struct Wishes {
    trim_threshold: Word,
    never_maps: Flag,
}

static WISHES: Wishes = Wishes {
    trim_threshold: Word::new(0),
    never_maps: Flag::new(false),
};

/// Looks at the limits again, which the program may change at any time.
pub fn update() {
    if let Ok(limits) = limits::on_mappings() {
        let limit = limits.mapped.min(limits.data);
        let is_locked = limits::LOCKS_ALL.get() && limit == usize::MAX;
        LIMIT.set(if is_locked { AS_IF_LIMITED_TO } else { limit });
    }
}

/// The tightest limit on mapped memory, or `usize::MAX`.
pub fn limit() -> usize {
    LIMIT.get()
}

pub fn is_limited() -> bool {
    limit() < usize::MAX
}

/// The most to map ahead of need.
pub(super) fn largest_step() -> usize {
    (limit() / 256).min(LARGEST_STEP)
}

/// What the end of a space is rounded to.
pub(super) fn step() -> usize {
    if largest_step() < HUGE_PAGE {
        LEAST_STEP
    } else {
        HUGE_PAGE
    }
}

/// From what length a clean span is unmapped. Each such span costs the process a mapping.
pub(super) fn least_unmapped() -> usize {
    (limit() / 4096).clamp(LEAST_STEP, LARGEST_STEP)
}

/// The most free pages to keep resident.
pub(super) fn most_kept() -> usize {
    limit() / 32
}

/// Takes note of a request that was meant for glibc's allocator.
pub fn tune(parameter: i32, value: i32) {
    match parameter {
        // glibc converts the value in the same way, which makes -1 "never".
        libc::M_TRIM_THRESHOLD => WISHES.trim_threshold.set(value as usize),
        libc::M_MMAP_MAX => WISHES.never_maps.set(value == 0),
        libc::M_MMAP_THRESHOLD if value as usize > MIB => WISHES.never_maps.set(true),
        _ => {}
    }
}

/// The free bytes that the program wants kept among its small objects.
pub(super) fn small_reserve() -> usize {
    WISHES.trim_threshold.get()
}

pub fn keeps_large_pages() -> bool {
    large_reserve() > 0
}

/// The same among its large objects, which glibc would otherwise map one by one.
pub(super) fn large_reserve() -> usize {
    if WISHES.never_maps.get() {
        WISHES.trim_threshold.get()
    } else {
        0
    }
}
