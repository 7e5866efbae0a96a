//! What the latest collections have found.

use super::observations::{LEAST_GROWTH, Reason, Usage};
use super::period::Period;
use super::work::Work;
use crate::base::MIB;
use crate::stats::Cycle;

const COLLECTIONS_TO_SETTLE: u8 = 3;

#[derive(Clone, Copy)]
pub(super) struct Findings {
    /// What the heap had grown by, and how much new garbage there was, spared or not.
    pub grown: usize,
    pub garbage: usize,
    /// That much was worth a collection.
    pub is_fruitful: bool,
    pub fruitless_in_a_row: u32,
    /// There was more of it than growth accounts for.
    pub has_dropped_data: bool,
    /// A leak that has just begun looks rare.
    pub is_sparing_a_leak: bool,
    pub work: Work,
    spared: usize,
    newly_spared: usize,
    /// Counts down from the last collection that changed what is spared. As one origin is found out,
    /// another may hide behind it.
    unsettled: u8,
    /// What the heap grew by while it was marked.
    unjudged: usize,
}

impl Findings {
    pub const NONE: Self = Self {
        grown: 0,
        garbage: 0,
        is_fruitful: false,
        fruitless_in_a_row: 0,
        has_dropped_data: false,
        is_sparing_a_leak: false,
        work: Work::NONE,
        spared: 0,
        newly_spared: 0,
        unsettled: 0,
        unjudged: 0,
    };

    /// Adds the cycle that has ended `period`.
    pub fn with(self, usage: &Usage, reason: Reason, cycle: &Cycle, period: &Period) -> Self {
        let grown = (usage.in_use + cycle.reclaimed_bytes).saturating_sub(period.base);
        let newly_spared = cycle.spared_bytes.saturating_sub(self.spared);
        let garbage = cycle.reclaimed_bytes + newly_spared;
        let is_sparing_a_leak = newly_spared > (grown / 4).max(MIB / 4);
        // A short step may miss a leak, as may one in which the live data happen to swell.
        let is_short = self.unsettled > 0 && grown < LEAST_GROWTH / 4;
        let is_too_soon =
            self.is_fruitful && (is_short || grown < LEAST_GROWTH.min(2 * self.garbage));
        let is_fruitful =
            is_sparing_a_leak || is_too_soon || garbage > grown.max(usage.in_memory() / 4) / 16;
        // What has grown during the cycle is likely to be as much garbage as the rest was.
        let work = Work::of(
            usage,
            cycle,
            if is_fruitful { cycle.unjudged_bytes } else { 0 },
        );
        Self {
            grown,
            garbage,
            is_fruitful,
            fruitless_in_a_row: match is_fruitful {
                true => 0,
                false => self.fruitless_in_a_row + u32::from(reason == Reason::Growth),
            },
            has_dropped_data: garbage
                > grown + self.unjudged + usage.in_memory().max(work.charged) / 64,
            is_sparing_a_leak,
            work,
            spared: cycle.spared_bytes,
            newly_spared,
            unsettled: match self.spared.abs_diff(cycle.spared_bytes) > (grown / 16).max(MIB / 4) {
                true => COLLECTIONS_TO_SETTLE,
                false => self.unsettled.saturating_sub(1),
            },
            unjudged: cycle.unjudged_bytes,
        }
    }

    /// What is left of `growth` for the time until the next cycle begins. A leak must not get it twice
    /// over, and the heap goes on growing while it is marked.
    pub fn rest_of(&self, mut growth: usize) -> usize {
        let may_leak = self.is_fruitful || self.newly_spared > self.grown / 16;
        // What is spared beside a leak that has been found out is only a little more data to hold.
        let is_found_out = self.garbage > 2 * self.newly_spared;
        if may_leak && !is_found_out && self.spared < growth + LEAST_GROWTH / 2 {
            let least = growth / if self.unsettled > 0 { 16 } else { 2 };
            growth = growth.saturating_sub(self.spared).max(least);
        }
        let to_come = if self.is_fruitful { self.unjudged } else { 0 };
        growth
            .saturating_sub(self.unjudged + to_come)
            .max(growth / 16)
    }

    /// Of the next cycle. What has `grown` since one that found nothing is probably live too.
    pub fn next_work(&self, grown: usize) -> Work {
        self.work.plus(if self.is_fruitful { 0 } else { grown })
    }
}
