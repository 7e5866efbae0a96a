//! Pacing below a limit: how much of the room is this process's to take, when to look at it again,
//! and when collections have stopped paying.
//!
//! Processes in one control group do not talk to each other, and one that falls idle keeps its garbage.
//! So each takes only a share of the room that is left, and looks again as it grows.

#[cfg(test)]
mod tests;

use super::observations::{Reason, Usage};
use crate::base::{KIB, MIB, MILLISECOND, SECOND};

/// Shares are in sixteenths. When eight processes have each taken the least, a fifth of the room remains.
const WHOLE: usize = 16;
const LEAST_SHARE: usize = 4;
const LEAST_GROWTH: usize = 256 * KIB;
/// A smaller heap is not worth reading a file for.
const FIRST_LOOK: usize = MIB;
const LEAST_STEP: usize = 64 * KIB;
const LOOK_INTERVAL: u64 = 100 * MILLISECOND;
/// Collections starve the program once so many in a row have not paid...
const UNPAID_IN_A_ROW: u32 = 8;
/// ...and have taken so much longer than it ran between them.
const MOST_DEBT: u64 = SECOND;

/// The control group that has the least room.
#[derive(Clone, Copy)]
pub struct Group {
    pub limit: usize,
    /// What the kernel cannot evict, of all its processes and of this one.
    pub used: usize,
    pub own: usize,
    /// The part of its own that the last collection spared.
    pub spared: usize,
}

/// What the limits leave to the heap at one moment. `usize::MAX` is no limit.
#[derive(Clone, Copy)]
pub struct Room {
    /// The most that objects may come to under the limits on this process alone.
    private: usize,
    /// The footprint at which the group would be full, but for a reserve.
    ceiling: usize,
    /// So much of the footprint is not resident.
    absent: usize,
    share: usize,
    /// Half of the reserve is gone too.
    is_exhausted: bool,
    /// What sparing may keep however small the share is.
    sparable: usize,
}

impl Room {
    pub const UNLIMITED: Self = Self::private(usize::MAX);

    pub const fn private(bytes: usize) -> Self {
        Self {
            private: bytes,
            ceiling: usize::MAX,
            absent: 0,
            share: WHOLE,
            is_exhausted: false,
            sparable: 0,
        }
    }

    /// A worker's `own` bytes are mostly its parent's, and say nothing of its rank among the others.
    pub fn within(self, group: Group, footprint: usize, is_worker: bool) -> Self {
        // For the kernel's own memory, the program's code, and growth that nobody has seen yet.
        let reserve = group.limit / 10;
        let share = (group.own * WHOLE).div_ceil(group.used.max(1));
        Self {
            ceiling: (footprint + group.limit).saturating_sub(group.used + reserve),
            absent: footprint.saturating_sub(group.own),
            share: if is_worker { 0 } else { share }.clamp(LEAST_SHARE, WHOLE),
            is_exhausted: group.used + reserve / 2 > group.limit,
            // Spared blocks are in `used` already, so each process leaves less for the next.
            sparable: group.spared.max(group.limit.saturating_sub(group.used) / 8),
            ..self
        }
    }

    /// The most pages that the heap should hold.
    pub fn ceiling(&self) -> usize {
        self.ceiling.min(self.private)
    }

    /// The most that objects may come to, of which `live` cannot be reclaimed.
    pub fn heap_limit(&self, live: usize) -> usize {
        if self.ceiling == usize::MAX {
            return self.private;
        }
        // A sixteenth goes to state bytes, and as much to partly filled slabs.
        let pool = self.ceiling.saturating_sub(live.max(self.absent)) / 9 * 8;
        self.private.min(live + pool / WHOLE * self.share)
    }

    /// The room that sparing may count on. Other processes cannot take it all, or they could cost a
    /// correct program its hidden blocks.
    pub fn for_sparing(&self, live: usize, young: usize) -> usize {
        let room = self.heap_limit(live).saturating_sub(live);
        let least = (MIB / 2 + young / 16).max(2 * self.sparable);
        match self.share {
            WHOLE => room,
            _ => room.max(least.min(self.private.saturating_sub(live))),
        }
    }
}

pub struct Limits {
    /// The size of the heap at which the room is to be measured again.
    next_look: usize,
    /// The time and the size of the heap at the last look, if that found a limit.
    last_look: Option<(u64, usize)>,
    /// What the last collection cost, in bytes of heap that take as long to mark.
    work: usize,
    is_exhausted: bool,
    unpaid_in_a_row: u32,
    /// How much longer those took than the program ran between them, as of when.
    debt: (u64, u64),
}

impl Limits {
    pub(super) const fn new() -> Self {
        Self {
            next_look: FIRST_LOOK,
            last_look: None,
            work: 0,
            is_exhausted: false,
            unpaid_in_a_row: 0,
            debt: (0, 0),
        }
    }

    pub(super) fn next_look(&self) -> usize {
        self.next_look
    }

    /// Near a limit the heap takes only part of the room, but never so little that it only collects.
    pub(super) fn most_growth(&self, room: usize) -> usize {
        let doublings = match self.debt.0 > MOST_DEBT {
            true => self.unpaid_in_a_row.saturating_sub(UNPAID_IN_A_ROW).min(4),
            false => 0,
        };
        // It is better to be slow than to be killed.
        let least = (self.work / 16).max(LEAST_GROWTH) / if self.is_exhausted { 4 } else { 1 };
        (room / 4 * 3).max(least << doublings)
    }

    /// Others can take the room while this process grows slowly.
    pub(super) fn after_allocation(&mut self, usage: &Usage) {
        if self.last_look.is_some_and(|(time, in_use)| {
            usage.now >= time + LOOK_INTERVAL && usage.in_use >= in_use + LEAST_STEP
        }) {
            self.next_look = 0;
        }
    }

    /// Plans the next look. `room` is what the heap may grow by between collections.
    pub(super) fn after_look(&mut self, usage: &Usage, found: &Room, room: Option<usize>) {
        self.is_exhausted = found.is_exhausted;
        self.last_look = room.map(|_| (usage.now, usage.in_use));
        let step = room.map_or(usize::MAX, |it| (it / 16).max(2 * LEAST_STEP));
        self.next_look = usage.in_use.saturating_add(step);
    }

    /// For a look that may not come about.
    pub fn put_off_look(&mut self, usage: &Usage) {
        self.last_look = None;
        self.next_look = usage.in_use + FIRST_LOOK.max(usage.in_use / 16);
    }

    /// The room was the parent's alone.
    pub(super) fn after_fork(&mut self, usage: &Usage) {
        if self.next_look < usize::MAX {
            self.next_look = usage.in_use + LEAST_GROWTH;
        }
    }

    /// `gain` is what the collection reclaimed, and `room` what it left.
    pub(super) fn after_collection(
        &mut self,
        reason: Reason,
        work: usize,
        gain: usize,
        room: usize,
    ) {
        self.work = work;
        // A vast request fails however empty the heap is.
        let is_forced = matches!(reason, Reason::OutOfMemory { .. }) && room < work / 4
            || reason == Reason::Growth && self.is_exhausted;
        self.unpaid_in_a_row = match is_forced && gain < work / 128 {
            true => self.unpaid_in_a_row + 1,
            false => 0,
        };
    }

    /// Takes note of a collection that has just ended, and tells whether the program starves.
    pub fn after_pause(&mut self, usage: &Usage, length: u64) -> bool {
        let debt = match self.unpaid_in_a_row {
            0 => 0,
            _ => self.debt_at(usage.now.saturating_sub(length)) + length,
        };
        self.debt = (debt, usage.now);
        self.is_starving(usage)
    }

    fn debt_at(&self, now: u64) -> u64 {
        self.debt.0.saturating_sub(now.saturating_sub(self.debt.1))
    }

    /// While it is, an allocation fails without a collection. So those get half of the time at most.
    pub(super) fn is_starving(&self, usage: &Usage) -> bool {
        self.unpaid_in_a_row >= UNPAID_IN_A_ROW && self.debt_at(usage.now) > MOST_DEBT
    }
}
