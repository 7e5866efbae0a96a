//! How much memory the heap holds, and when free pages go back to the kernel.
//!
//! A few free pages stay resident and the rest go back at once. A program that then faults them
//! in again earns a larger allowance, and loses whatever part of it lies idle for a second. No
//! thread is needed for that: allocation does the bookkeeping.

use super::class::BLOCK_UNIT;
use super::{LARGE, SMALL, arena, cache, sweep};
use crate::os::clock::{self, SECOND};
use crate::os::relaxed::Word;
use crate::os::{MIB, process};

const ALWAYS_KEPT: usize = 4 * MIB;

static CAP: Word = Word::new(0);
static IN_USE: Word = Word::new(0);
static PEAK_USED: Word = Word::new(0);
static PEAK_BYTES: Word = Word::new(0);

// These steer only how much is kept, so a lost update does no harm.
static MOST_KEPT: Word = Word::new(usize::MAX);
static EXPECTED: Word = Word::new(0);
static EARNED: Word = Word::new(0);
static REGRETTED: Word = Word::new(0);
static LATELY_RETURNED: Word = Word::new(0);
static PERIOD_START: Word = Word::new(0);
static LEAST_DIRTY: Word = Word::new(0);
static MOST_DIRTY: Word = Word::new(0);

/// Bytes in objects and caches: what survived the last collection, plus the net growth since.
#[inline]
pub fn in_use() -> usize {
    (IN_USE.get() as isize).max(0) as usize
}

/// As [`in_use`], but up to date, and without what waits in this thread's cache.
pub fn in_use_by_program() -> usize {
    arena::report_all();
    in_use().saturating_sub(cache::held_bytes())
}

/// Memory that the heap holds: its blocks, its large objects, and free pages still resident.
pub fn bytes() -> usize {
    used() + dirty()
}

pub fn peak_bytes() -> usize {
    PEAK_BYTES.get().max(bytes())
}

fn used() -> usize {
    SMALL.used_bytes() + LARGE.used_bytes()
}

fn dirty() -> usize {
    SMALL.dirty_bytes() + LARGE.dirty_bytes()
}

pub(super) fn set_cap(bytes: usize) {
    CAP.set(bytes);
}

pub(super) fn has_room_for(bytes: usize) -> bool {
    used() + bytes <= CAP.get()
}

pub(super) fn count_in_use(change: isize) {
    IN_USE.add(change as usize);
}

pub(super) fn set_in_use(bytes: usize) {
    IN_USE.set(bytes);
}

/// Under `ulimit -v`, free pages take address space that the program may want for its own mappings.
pub(super) fn heed_address_limit() {
    MOST_KEPT.set(process::limit(libc::RLIMIT_AS).rlim_cur as usize / 16);
}

/// Called when `bytes` of clean memory come into use.
pub(super) fn note_commit(bytes: usize) {
    let regretted = bytes.min(LATELY_RETURNED.get());
    LATELY_RETURNED.set(LATELY_RETURNED.get().saturating_sub(regretted));
    EARNED.set(EARNED.get() + regretted);
    REGRETTED.set(REGRETTED.get() + regretted);
}

/// Runs `allocate`, which takes clean memory, once all garbage is found, and makes up for the
/// growth with free pages elsewhere.
pub(super) fn grow<T>(allocate: impl FnOnce() -> Option<T>) -> Option<T> {
    sweep::finish();
    let allocated = allocate();
    trim();
    allocated
}

/// Keeps the heap resident up to `bytes`, which it will reach before the next collection.
pub fn expect_growth_to(bytes: usize) {
    if EXPECTED.replace(bytes) > 2 * bytes {
        EARNED.set(0);
        LATELY_RETURNED.set(0);
    }
}

/// Gives back the free pages beyond the allowance.
pub fn trim() {
    let (used, dirty) = (used(), dirty());
    PEAK_USED.raise_to(used);
    MOST_DIRTY.raise_to(dirty);
    LEAST_DIRTY.set(LEAST_DIRTY.get().min(dirty));
    // Free pages in the wrong places must not lift the total far above what was ever needed.
    let slack = PEAK_USED.get() / 16 + ALWAYS_KEPT;
    let ceiling = (PEAK_USED.get() + slack + slack.min(REGRETTED.get())).min(CAP.get());
    let expected = EXPECTED.get().saturating_sub(used);
    let allowance =
        (ALWAYS_KEPT + used / 8 + EARNED.get() + expected).min(ceiling.saturating_sub(used));
    let allowance = allowance.min(MOST_KEPT.get());
    PEAK_BYTES.raise_to(used + dirty.min(allowance));
    if dirty > allowance {
        // A little more than is due, so that the next free does not land here again.
        let returned = give_back(dirty - allowance + allowance.min(ALWAYS_KEPT) / 4);
        LATELY_RETURNED.set(LATELY_RETURNED.get() + returned);
    }
}

fn give_back(bytes: usize) -> usize {
    let mut returned = 0;
    while returned < bytes {
        let step = match SMALL.dirty_bytes() > LARGE.dirty_bytes() {
            true => SMALL.purge(bytes - returned),
            false => LARGE.purge(bytes - returned),
        };
        if step == 0 {
            break;
        }
        returned += step;
    }
    returned
}

/// Housekeeping for a program that goes on allocating; called now and then.
pub fn tend() {
    // When most of the heap has died, the allocator would never need to look at it all.
    let mostly_garbage = used() > 4 * (in_use() + ALWAYS_KEPT);
    sweep::advance(if mostly_garbage {
        used() / BLOCK_UNIT / 2
    } else {
        16
    });
    let now = clock::roughly_now() as usize;
    if now.wrapping_sub(PERIOD_START.get()) >= SECOND as usize {
        PERIOD_START.set(now);
        let idle = LEAST_DIRTY.replace(usize::MAX).min(dirty());
        let swing = MOST_DIRTY.replace(0).saturating_sub(idle);
        EXPECTED.set(EXPECTED.get().saturating_sub(idle / 2));
        EARNED.set(EARNED.get().min(swing));
        LATELY_RETURNED.set(LATELY_RETURNED.get() / 2);
    }
    trim();
}

/// Gives back every free page and all the address space it can; tells whether there was any.
pub fn give_back_all() -> bool {
    cache::flush();
    sweep::finish();
    let returned = give_back(dirty());
    SMALL.shrink();
    LARGE.shrink();
    returned > 0
}
