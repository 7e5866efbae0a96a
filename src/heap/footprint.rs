//! How much memory the heap holds, and when free pages go back to the kernel.
//!
//! A few free pages stay resident and the rest go back at once. A program that then faults them
//! in again earns a larger allowance, and loses whatever part of it lies idle for a second. No
//! thread is needed for that: allocation does the bookkeeping.

use super::address_space;
use super::counters::{self, dirty, used};
use super::space::{LARGE, SMALL};
use crate::base::relaxed::{Flag, Word};
use crate::base::{MIB, MILLISECOND};
use crate::os::HUGE_PAGE;
use crate::os::clock::{self, SECOND};

pub use super::counters::{in_use, mapped};

pub(super) const ALWAYS_KEPT: usize = 4 * MIB;

static PEAK_USED: Word = Word::new(0);
pub static PEAK_BYTES: Word = Word::new(0);
/// A collection is due once more than this is in use.
pub static TRIGGER: Word = Word::new(usize::MAX);

// These steer only how much is kept, so a lost update does no harm.
static EXPECTED: Word = Word::new(0);
/// What the limits allow: of pages, and of objects before the next collection.
static CEILING: Word = Word::new(usize::MAX);
static HEAP_LIMIT: Word = Word::new(usize::MAX);
static EARNED: Word = Word::new(0);
static REGRETTED: Word = Word::new(0);
static LATELY_RETURNED: Word = Word::new(0);
static PERIOD_START: Word = Word::new(0);
static LEAST_DIRTY: Word = Word::new(0);
static MOST_DIRTY: Word = Word::new(0);

/// The terms of [`bytes`], which `cgc status` adds up for itself.
pub static ADDED: [&Word; 4] = [
    &counters::SMALL.used,
    &counters::LARGE.used,
    &counters::SMALL.dirty,
    &counters::LARGE.dirty,
];
pub static SUBTRACTED: [&Word; 1] = [&counters::THINNED];

/// Memory that the heap holds: its slabs, its large objects, and free pages still resident.
pub fn bytes() -> usize {
    let sum = |terms: &[&Word]| terms.iter().map(|term| term.get()).sum::<usize>();
    sum(&ADDED).saturating_sub(sum(&SUBTRACTED))
}

pub fn peak_bytes() -> usize {
    PEAK_BYTES.get().max(bytes())
}

/// The bytes in large objects.
pub fn large_bytes() -> usize {
    counters::LARGE.used.get()
}

pub(super) fn expected() -> usize {
    EXPECTED.get()
}

pub(super) fn set_limits(ceiling: usize, heap_limit: usize) {
    CEILING.set(ceiling);
    HEAP_LIMIT.set(heap_limit);
}

/// How many more pages the limits allow the heap to occupy.
fn room() -> usize {
    let pages = CEILING.get().min(counters::CAP.get());
    (pages.saturating_sub(counters::occupied())).min(HEAP_LIMIT.get().saturating_sub(in_use()))
}

/// Whether the limits leave no room for a few huge pages.
pub fn is_cramped() -> bool {
    room() < ALWAYS_KEPT
}

/// A small heap would not fill one that it takes just before a collection. And clearing one can take
/// milliseconds, which a service that grows slowly would feel, and gain little by.
pub(super) fn has_use_for_huge_page() -> bool {
    static STRETCH_START: Word = Word::new(0);
    static STRETCH_END: Word = Word::new(0);
    static IS_SLOW: Flag = Flag::new(false);
    if used() >= STRETCH_END.get() || used() + 2 * HUGE_PAGE < STRETCH_END.get() {
        let now = clock::roughly_now() as usize;
        let longest = if expected() > 0 { 12 } else { 100 } * MILLISECOND as usize;
        let start = STRETCH_START.replace(now);
        IS_SLOW.set(start != 0 && now.wrapping_sub(start) > longest);
        STRETCH_END.set(used() + HUGE_PAGE);
    }
    let before_collection = TRIGGER.get().saturating_sub(in_use());
    !is_cramped() && !IS_SLOW.get() && before_collection.saturating_add(in_use() / 16) >= HUGE_PAGE
}

/// Faulting in again what was lately given back earns a larger allowance.
fn note_commits() {
    if counters::COMMITTED.get() > 0 {
        let regretted = counters::COMMITTED.replace(0).min(LATELY_RETURNED.get());
        LATELY_RETURNED.set(LATELY_RETURNED.get().saturating_sub(regretted));
        EARNED.set(EARNED.get() + regretted);
        REGRETTED.set(REGRETTED.get() + regretted);
    }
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
    note_commits();
    let (used, dirty) = (used(), dirty());
    PEAK_USED.raise_to(used);
    MOST_DIRTY.raise_to(dirty);
    LEAST_DIRTY.set(LEAST_DIRTY.get().min(dirty));
    // Free pages in the wrong places must not lift the total far above what was ever needed.
    let margin = PEAK_USED.get() / 16 + ALWAYS_KEPT;
    // More is earned by faulting pages in again, as replacing large buffers of all sizes does.
    let most_regretted = margin.max((PEAK_USED.get() / 3).min(128 * MIB));
    let ceiling = PEAK_USED.get() + margin + most_regretted.min(REGRETTED.get());
    let expected = EXPECTED.get().saturating_sub(used);
    let allowance =
        (ALWAYS_KEPT + used / 8 + EARNED.get() + expected).min(ceiling.saturating_sub(used));
    // With none at all, a program that lives near its limit would fault in each buffer anew.
    let least = (used / 64).min(counters::CAP.get().saturating_sub(counters::occupied()));
    let allowance = allowance.min(address_space::most_kept().min(room().max(least)));
    PEAK_BYTES.raise_to((used + dirty.min(allowance)).saturating_sub(counters::THINNED.get()));
    if dirty > allowance {
        // A little more than is due, so that the next free does not land here again.
        let returned = give_back(
            dirty - allowance + allowance.min(ALWAYS_KEPT) / 4,
            reserves(),
        );
        LATELY_RETURNED.set(LATELY_RETURNED.get() + returned);
    }
}

fn reserves() -> [usize; 2] {
    [
        address_space::small_reserve(),
        address_space::large_reserve(),
    ]
}

/// Takes from the space that has more, but leaves each its reserve.
fn give_back(bytes: usize, [small_reserve, large_reserve]: [usize; 2]) -> usize {
    let mut returned = 0;
    while returned < bytes {
        let small = SMALL.dirty_bytes().saturating_sub(small_reserve);
        let large = LARGE.dirty_bytes().saturating_sub(large_reserve);
        let step = match small.max(large).min(bytes - returned) {
            0 => 0,
            wanted if small > large => SMALL.purge(wanted),
            wanted => LARGE.purge(wanted),
        };
        if step == 0 {
            break;
        }
        returned += step;
    }
    returned
}

/// Takes from the allowance what has lain idle for a second; called now and then.
pub(super) fn decay() {
    let now = clock::roughly_now() as usize;
    if now.wrapping_sub(PERIOD_START.get()) >= SECOND as usize {
        PERIOD_START.set(now);
        address_space::update();
        let idle = LEAST_DIRTY.replace(usize::MAX).min(dirty());
        let swing = MOST_DIRTY.replace(0).saturating_sub(idle);
        EXPECTED.set(EXPECTED.get().saturating_sub(idle / 2));
        EARNED.set(EARNED.get().min(swing));
        LATELY_RETURNED.set(LATELY_RETURNED.get() / 2);
        if idle > MIB {
            give_back(idle / 2, reserves());
        }
    }
}

/// Gives back every free page and all the address space it can; tells whether there was any.
pub(super) fn give_back_all() -> bool {
    let returned = give_back(dirty(), [0; 2]);
    SMALL.shrink();
    LARGE.shrink();
    returned > 0
}
