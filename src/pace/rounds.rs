//! When a collection is followed by a *round* of spilling, and how soon the next must come.

use super::observations::{LEAST_GROWTH, Reason, Usage};
use crate::base::MIB;

/// A smaller heap is not worth a file.
const LEAST_HEAP: usize = 16 * MIB;
const LARGEST_STEP: usize = 64 * MIB;

/// What a round may move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The remains of sparse files. A program that holds steady has what it needs, and should pay nothing.
    Remains,
    Cold,
}

/// How a round went.
#[derive(Clone, Copy)]
pub enum Round {
    Empty,
    /// It moved so many bytes.
    Done(usize),
    Failed(usize),
}

pub(super) struct Rounds {
    pub most_stranded: usize,
    /// Rounds that failed one after the other, and how many to leave out before the next try.
    failures: u32,
    resting: usize,
    most_in_use: usize,
    /// The least that was in use since the last round.
    base: usize,
    /// This collection has no round.
    is_early: bool,
    /// Rounds since one spilled a fair part of the growth.
    idle_rounds: u32,
    /// The least that was in use, and in memory, since all garbage was last found.
    reviewed: [usize; 2],
    /// The multiple of that at which the next review is due.
    review_factor: usize,
    /// What the heap grew by during the last cycle.
    pub unjudged_bytes: usize,
    /// Rounds follow each other closely.
    is_busy: bool,
}

/// Files grow with the total, so that their mappings stay few.
fn growth_between_rounds(usage: &Usage) -> usize {
    LEAST_GROWTH
        .max(usage.in_memory() / 4)
        .max((usage.spilled_bytes / 256).min(LARGEST_STEP))
}

impl Rounds {
    pub const fn new() -> Self {
        Self {
            most_stranded: usize::MAX,
            failures: 0,
            resting: 0,
            most_in_use: 0,
            base: 0,
            is_early: false,
            idle_rounds: 0,
            reviewed: [0; 2],
            review_factor: 2,
            unjudged_bytes: 0,
            is_busy: false,
        }
    }

    /// Whether a collection is to take in the spilled data. Growth pays for that, and growth in memory
    /// sooner: spilled garbage can hold any amount there.
    pub fn is_review_due(&self, usage: &Usage, is_near_limit: bool) -> bool {
        let [in_use, in_memory] = self.reviewed;
        let tolerated = LEAST_GROWTH + in_use / if is_near_limit { 16 } else { 2 };
        usage.in_use > in_use * self.review_factor + LEAST_HEAP
            || usage.in_memory() > in_memory + tolerated && usage.in_use > in_use + tolerated
    }

    pub fn after_review(&mut self, usage: &Usage, reclaimed_bytes: usize) {
        let grown = usage.in_use.saturating_sub(self.reviewed[0]);
        self.review_factor = if reclaimed_bytes > grown / 8 { 2 } else { 4 };
        self.reviewed = [usage.in_use, usage.in_memory()];
        // The room that it has made is on the disk, and growth back into it is not.
        self.most_in_use = self.most_in_use.min(usage.in_use);
    }

    pub fn plan(
        &mut self,
        usage: &Usage,
        reason: Reason,
        is_eager: bool,
        is_pressed: bool,
        has_made_room: bool,
    ) -> Option<Scope> {
        let in_use = usage.in_use;
        self.reviewed = match usage.spilled_bytes {
            0 => [in_use; 2],
            _ => [
                self.reviewed[0].min(in_use),
                self.reviewed[1].min(usage.in_memory()),
            ],
        };
        if has_made_room {
            self.resting = 0;
        }
        // Reports come by the clock. To count them would turn short-lived blocks cold, and so tenure
        // a leak that can be reclaimed. Yet they put off all other collections, so some must count.
        self.base = self.base.min(in_use);
        self.is_early = reason == Reason::Report
            && in_use < self.base + growth_between_rounds(usage)
            && !is_pressed;
        if self.is_early {
            return None;
        }
        self.base = in_use;
        let is_growing = in_use > self.most_in_use + MIB;
        if is_growing || in_use < self.most_in_use / 2 {
            self.most_in_use = in_use;
        }
        self.resting = self.resting.saturating_sub(1);
        let is_worth_it =
            is_eager || in_use >= LEAST_HEAP || usage.spilled_bytes + usage.stranded_bytes > 0;
        let is_urgent = matches!(reason, Reason::OutOfMemory { .. });
        // Freeing spilled memory brings some of its neighbours back, and cold memory makes way for those.
        let scope = if is_growing || is_pressed || reason == Reason::Stranded {
            Scope::Cold
        } else {
            Scope::Remains
        };
        (is_worth_it && !is_urgent && self.resting == 0).then_some(scope)
    }

    /// Returns the growth within which the next round, or review, must come. While cold memory keeps coming, rounds
    /// follow each other closely, which keeps memory level.
    pub fn after(&mut self, usage: &Usage, round: Round) -> Option<usize> {
        let (moved_bytes, failures) = match round {
            Round::Empty => (0, self.failures),
            Round::Done(bytes) => (bytes, 0),
            Round::Failed(bytes) => (bytes, self.failures + 1),
        };
        if failures > core::mem::replace(&mut self.failures, failures) {
            self.resting = 1 << failures.min(4);
        }
        self.put_off_tidying(usage);
        let growth = growth_between_rounds(usage);
        self.idle_rounds = match moved_bytes >= growth / 4 {
            true => 0,
            false => {
                self.idle_rounds + u32::from(!self.is_early && usage.in_memory() >= LEAST_HEAP)
            }
        };
        let [in_use, in_memory] = self.reviewed;
        let until_review = (in_memory + in_use / 2).saturating_sub(usage.in_memory());
        let until_review = (usage.spilled_bytes > 0).then_some(until_review + LEAST_GROWTH);
        self.is_busy = failures == 0 && self.idle_rounds < 4;
        // The next cycle will take its part of that too.
        let until_round = self
            .is_busy
            .then(|| growth - self.unjudged_bytes.min(growth / 4 * 3));
        until_round.into_iter().chain(until_review).min()
    }

    /// What the heap may grow by while `work` is marked beside it. No round comes meanwhile.
    pub fn headroom(&self, usage: &Usage, work: usize) -> Option<usize> {
        (self.is_busy || work > 2 * usage.in_memory() && usage.spilled_bytes > 0)
            .then(|| growth_between_rounds(usage) + work / 32)
    }

    /// Whether rounds hold a thread up for longer than a pause for so much `work` would.
    pub fn outlast(&self, work: usize) -> bool {
        self.is_busy && work < 4 * LEAST_HEAP
    }

    /// Allows for as many more stranded bytes as repay a collection.
    pub fn put_off_tidying(&mut self, usage: &Usage) {
        let spilled = usage.spilled_bytes;
        let step = (LEAST_GROWTH + spilled / 16).min(spilled / 2) + usage.in_memory() / 8;
        self.most_stranded = usage.stranded_bytes + step;
    }
}
