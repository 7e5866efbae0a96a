//! How fast the heap grows, and what a cycle would cost. Real leaks are slow, and a slow one can be
//! collected after a little growth while collections still take only a small share of the time.

use super::findings::Findings;
use super::observations::{LARGE_HEAP, LEAST_GROWTH, Usage};
use super::period::Period;
use crate::base::{MIB, MILLISECOND};
use crate::stats::Cycle;
use crate::stats::marking::{Obstacle, Way};

/// The recent rate is taken over between one and two times so many observations.
const WINDOW: u32 = 8;
/// The program runs so many times as long as a cycle before it gets another that it could do without:
/// one beside it, one with a pause that nobody feels, and one with a longer pause.
const REST_AFTER_CONCURRENT: u64 = 5;
const REST_AFTER_SHORT: u64 = 12;
const REST_AFTER_LONG: u64 = 50;
const SHORT_PAUSE: u64 = 2 * MILLISECOND;
/// About what the pauses of a cycle beside the program add up to.
const CONCURRENT_PAUSES: u64 = 6 * MILLISECOND;
/// Until it has been measured: the nanoseconds that marking beside the program takes for a KiB of work.
const CONCURRENT_COST: u64 = 1300;
const MOST_CONCURRENT_COST: u64 = 4 * CONCURRENT_COST;

pub(super) struct Rate {
    /// The time and the bytes in use, at the start of the last two windows.
    marks: [(u64, usize); 2],
    observations: u32,
    /// The length of the last cycle, if it stopped the world.
    pause: u64,
    /// The nanoseconds for a KiB of work, with the world stopped and beside the program.
    stopped_cost: Option<u64>,
    concurrent_cost: u64,
    pub may_be_concurrent: bool,
    /// The last cycle ran beside this leak to its end, which says more than an estimate.
    pub has_kept_up: bool,
    /// The growth after which a cycle is worth having, once the program has had its rest.
    pub least_growth: usize,
    /// A leak is being spared, and must be found out before it has filled the allowance.
    is_hurried: bool,
    /// The trigger was lowered before the heap got there, and how often in a row that was in vain.
    pub is_early: bool,
    fruitless: u32,
}

impl Rate {
    pub const fn new() -> Self {
        Self {
            marks: [(0, 0); 2],
            observations: 0,
            pause: 0,
            stopped_cost: None,
            concurrent_cost: CONCURRENT_COST,
            may_be_concurrent: true,
            has_kept_up: false,
            least_growth: usize::MAX,
            is_hurried: false,
            is_early: false,
            fruitless: 0,
        }
    }

    pub fn observe(&mut self, usage: &Usage) {
        // A large block that has been freed would hide the growth since.
        if usage.in_use < self.marks[0].1 - self.marks[0].1 / 16 {
            self.marks = [(usage.now, usage.in_use); 2];
        }
        if self.observations.is_multiple_of(WINDOW) {
            self.marks = [self.marks[1], (usage.now, usage.in_use)];
        }
        self.observations = self.observations.wrapping_add(1);
    }

    /// What the heap would grow by while `work` is marked beside it, at the recent rate or at that since
    /// `start`, whichever is less: a single allocation makes no rate.
    pub fn growth_while_marking(&self, usage: &Usage, work: usize, start: (u64, usize)) -> usize {
        let growth = |(then, in_use): (u64, usize)| {
            let grown = usage.in_use.saturating_sub(in_use) as u128;
            (grown * u128::from(self.concurrent_length(work))
                / u128::from(usage.now.saturating_sub(then).max(1)))
            .min(isize::MAX as u128 / 2) as usize
        };
        growth(self.marks[0]).min(growth(start))
    }

    /// Whether most of the heap is in large blocks that would be replaced while `work` is marked. Each
    /// of their pages would fault again and again, whereas a pause reads them quickly.
    pub fn is_rewritten(&self, usage: &Usage, work: usize, period: &Period) -> bool {
        let replaced = period.allocated_in_bulk.saturating_sub(period.grown(usage));
        let cycles = (period.length(usage) / self.concurrent_length(work).max(1)).max(1);
        (replaced / cycles as usize).min(usage.large_bytes) > work / 2
    }

    /// Whether one pause for `work` would be no longer than those of a cycle beside the program. Data
    /// with few pointers is quickly read, but that may change, so it counts only up to a size.
    pub fn is_brief(&self, work: usize) -> bool {
        let is_quick = |cost| work as u64 / 1024 * cost < CONCURRENT_PAUSES;
        work < LARGE_HEAP || work < 4 * LARGE_HEAP && self.stopped_cost.is_some_and(is_quick)
    }

    fn concurrent_length(&self, work: usize) -> u64 {
        work as u64 / 1024 * self.concurrent_cost
    }

    /// How long the program is to run after the last cycle, before one that comes early.
    pub fn rest(&self, work: usize, is_concurrent: bool) -> u64 {
        match self.pause {
            _ if is_concurrent && self.is_hurried => 0,
            _ if is_concurrent => REST_AFTER_CONCURRENT * self.concurrent_length(work),
            pause if pause < SHORT_PAUSE || self.is_hurried => REST_AFTER_SHORT * pause,
            pause => REST_AFTER_LONG * pause,
        }
    }

    pub fn after_collection(&mut self, usage: &Usage, cycle: &Cycle, found: &Findings) {
        let (work, is_fruitful, is_hurried) =
            (found.work, found.is_fruitful, found.is_sparing_a_leak);
        self.marks = [(usage.now, usage.in_use); 2];
        self.pause = match cycle.way {
            Way::Stopped => cycle.length,
            _ => cycle.length / 3,
        };
        let measured = cycle.length / (work.marking as u64 / 1024 + 1);
        if cycle.way == Way::Stopped && work.marking >= LARGE_HEAP {
            self.stopped_cost = Some(measured);
        }
        self.concurrent_cost = match (cycle.way, cycle.obstacle) {
            // A cycle that waited for a slow program says little.
            (Way::Concurrent, None) => measured.min(MOST_CONCURRENT_COST),
            // That one has slowed the program and stopped it all the same.
            (Way::Concurrent, Some(Obstacle::Outrun)) => MOST_CONCURRENT_COST,
            // Or one slow cycle would rule out all later ones.
            (Way::Stopped, _) => {
                self.concurrent_cost - self.concurrent_cost.saturating_sub(CONCURRENT_COST) / 4
            }
            _ => self.concurrent_cost,
        };
        self.may_be_concurrent = !cycle.obstacle.is_some_and(|it| it.is_lasting());
        self.has_kept_up = is_fruitful && cycle.way == Way::Concurrent && cycle.obstacle.is_none();
        let was_early = core::mem::take(&mut self.is_early);
        self.fruitless = if is_fruitful {
            0
        } else {
            self.fruitless + u32::from(was_early)
        };
        self.is_hurried = is_hurried;
        let work = work.charged;
        self.least_growth = match is_fruitful {
            true if is_hurried => MIB + work / 256,
            true => (work / 8).max(MIB),
            false => (work / 8).max(LEAST_GROWTH) << self.fruitless.min(8),
        };
    }
}
