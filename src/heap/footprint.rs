//! How much memory the heap holds, and when free pages go back to the kernel.
//!
//! A few free pages stay resident and the rest go back at once. A program that then faults them
//! in again earns a larger allowance, and loses whatever part of it lies idle for a second. No
//! thread is needed for that: allocation does the bookkeeping.

use super::address_space;
use super::counters::{self, dirty, used};
use super::space::{LARGE, SMALL};
use crate::base::MIB;
use crate::base::relaxed::Word;
use crate::os::clock::{self, SECOND};

pub use super::counters::{in_use, mapped};

pub(super) const ALWAYS_KEPT: usize = 4 * MIB;
/// To give back what a leak will take so soon would only stall the program twice.
const FORESEEN_PERIODS: usize = 8;

pub struct Peak {
    used: Word,
    pub bytes: Word,
}

pub static PEAK: Peak = Peak {
    used: Word::new(0),
    bytes: Word::new(0),
};

/// What steers how many free pages are kept. A lost update does no harm.
struct Allowance {
    /// What the heap will reach before the next collection.
    expected: Word,
    /// What the limits allow: of pages, and of objects before the next collection.
    ceiling: Word,
    heap_limit: Word,
    /// What faults have added to it, and all that they ever have.
    earned: Word,
    regretted: Word,
    lately_returned: Word,
    /// The second that is under way, what was in use at its start, and the extremes of the free pages in it.
    period_start: Word,
    period_base: Word,
    least_dirty: Word,
    most_dirty: Word,
}

static ALLOWANCE: Allowance = Allowance {
    expected: Word::new(0),
    ceiling: Word::new(usize::MAX),
    heap_limit: Word::new(usize::MAX),
    earned: Word::new(0),
    regretted: Word::new(0),
    lately_returned: Word::new(0),
    period_start: Word::new(0),
    period_base: Word::new(0),
    least_dirty: Word::new(0),
    most_dirty: Word::new(0),
};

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
    PEAK.bytes.get().max(bytes())
}

/// The bytes in large objects.
pub fn large_bytes() -> usize {
    counters::LARGE.used.get()
}

pub(super) fn expected() -> usize {
    ALLOWANCE.expected.get()
}

pub(super) fn set_limits(ceiling: usize, heap_limit: usize) {
    ALLOWANCE.ceiling.set(ceiling);
    ALLOWANCE.heap_limit.set(heap_limit);
}

/// How many more pages the limits allow the heap to occupy.
fn room() -> usize {
    let pages = ALLOWANCE.ceiling.get().min(counters::CAP.get());
    (pages.saturating_sub(counters::occupied()))
        .min(ALLOWANCE.heap_limit.get().saturating_sub(in_use()))
}

/// Whether the limits leave no room for a few huge pages.
pub fn is_cramped() -> bool {
    room() < ALWAYS_KEPT
}

/// Keeps the heap resident up to `bytes`, which it will reach before the next collection.
pub fn expect_growth_to(bytes: usize) {
    if ALLOWANCE.expected.replace(bytes) > 2 * bytes {
        ALLOWANCE.earned.set(0);
        ALLOWANCE.lately_returned.set(0);
    }
}

impl Allowance {
    /// Faulting in again what was lately given back earns more.
    fn note_commits(&self) {
        if counters::COMMITTED.get() > 0 {
            let committed = counters::COMMITTED.replace(0);
            let regretted = committed.min(self.lately_returned.get());
            (self.lately_returned).adjust(|it| it.saturating_sub(regretted));
            self.earned.adjust(|it| it + regretted);
            self.regretted.adjust(|it| it + regretted);
        }
    }

    fn bytes(&self, used: usize) -> usize {
        // Free pages in the wrong places must not lift the total far above what was ever needed.
        let peak = PEAK.used.get();
        let margin = peak / 16 + ALWAYS_KEPT;
        // More is earned by faulting pages in again, as replacing large buffers of all sizes does.
        let most_regretted = margin.max((peak / 3).min(128 * MIB));
        let ceiling = peak + margin + most_regretted.min(self.regretted.get());
        let expected = self.expected.get().saturating_sub(used);
        let wanted = ALWAYS_KEPT + used / 8 + self.earned.get() + expected;
        // With none at all, a program that lives near its limit would fault in each buffer anew.
        let least = (used / 64).min(counters::CAP.get().saturating_sub(counters::occupied()));
        let most = address_space::most_kept().min(room().max(least));
        wanted.min(ceiling.saturating_sub(used)).min(most)
    }

    /// Returns what has lain idle all through it, and is not about to be filled by a leak.
    fn end_period(&self, now: usize) -> usize {
        self.period_start.set(now);
        let idle = self.least_dirty.replace(usize::MAX).min(dirty());
        let swing = self.most_dirty.replace(0).saturating_sub(idle);
        let grown = in_use().saturating_sub(self.period_base.replace(in_use()));
        let expected = self.expected.get().saturating_sub(used());
        let idle = idle.saturating_sub(expected.min(FORESEEN_PERIODS * grown));
        self.expected.adjust(|it| it.saturating_sub(idle / 2));
        self.earned.adjust(|it| it.min(swing));
        self.lately_returned.adjust(|it| it / 2);
        idle
    }
}

/// Gives back the free pages beyond the allowance.
pub fn trim() {
    ALLOWANCE.note_commits();
    let (used, dirty) = (used(), dirty());
    PEAK.used.raise_to(used);
    ALLOWANCE.most_dirty.raise_to(dirty);
    ALLOWANCE.least_dirty.adjust(|it| it.min(dirty));
    let allowance = ALLOWANCE.bytes(used);
    let kept = (used + dirty.min(allowance)).saturating_sub(counters::THINNED.get());
    PEAK.bytes.raise_to(kept);
    if dirty > allowance {
        // A little more than is due, so that the next free does not land here again.
        let due = dirty - allowance + allowance.min(ALWAYS_KEPT) / 4;
        let returned = give_back(due, reserves());
        ALLOWANCE.lately_returned.adjust(|it| it + returned);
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
    if now.wrapping_sub(ALLOWANCE.period_start.get()) >= SECOND as usize {
        // This comes first, or other threads would end the same period during the system calls.
        let idle = ALLOWANCE.end_period(now);
        address_space::update();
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
