//! When to mark for the sake of a report, beyond what the heap's growth calls for.
//!
//! `cgc leaks` only wants news now and then. `cgc check` must mark while a pointer is hidden, in
//! programs that may run for a millisecond or for a day, so it marks as often as it can afford.

use crate::base::{MILLISECOND, SECOND};

/// For `cgc leaks`, the program runs this many times as long as a marking took, or for a second.
const REST: u64 = 50;
/// Or this many times, if something has grown that may be gone by then.
const EXTRA_REST: u64 = 20;
/// For `cgc check`, time that markings at first frees may take ahead of the program.
const CREDIT: u64 = 500 * MILLISECOND;
/// Comparing all lost blocks with their fingerprints takes one part in so many of the time.
const COMPARING_SHARE: u64 = 10;

pub struct Schedule {
    is_eager: bool,
    /// When the program will have had its share of the time.
    rested_at: u64,
    calls: usize,
    /// The count of calls that brings a marking whatever the clock says.
    milestone: usize,
    compare_at: u64,
    extra_turn_at: u64,
}

impl Schedule {
    pub const fn new() -> Self {
        Self {
            is_eager: false,
            rested_at: 0,
            calls: 0,
            milestone: 0,
            compare_at: 0,
            extra_turn_at: 0,
        }
    }

    pub fn start(&mut self, now: u64, is_eager: bool) {
        self.is_eager = is_eager;
        self.rested_at = now + if is_eager { 0 } else { SECOND };
    }

    /// Counts a call. The first free from a site often begins the teardown of a structure, the
    /// rest of which is then still hidden.
    pub fn is_due(&mut self, now: u64, is_first_free: bool) -> bool {
        self.calls += 1;
        let at_milestone = self.is_eager && self.calls >= self.milestone;
        if at_milestone {
            self.milestone = self.calls + self.calls / 2 + 1;
        }
        let is_due = at_milestone || now + if is_first_free { CREDIT } else { 0 } >= self.rested_at;
        if is_due {
            // Other threads must not all take the same turn.
            self.rested_at = self.rested_at.max(now) + MILLISECOND / 10;
        }
        is_due
    }

    /// Whether a marking before its turn would still leave the program nearly all of the time.
    pub fn allows_extra_turn(&self, now: u64) -> bool {
        now >= self.extra_turn_at
    }

    pub fn is_comparing_due(&self, now: u64) -> bool {
        now >= self.compare_at
    }

    pub fn after_comparing(&mut self, started: u64, now: u64) {
        self.compare_at = started + COMPARING_SHARE * (now - started);
    }

    pub fn compare_next_time(&mut self) {
        self.compare_at = 0;
    }

    /// `worked` is processor time, or zero if that is not known. Waiting for a processor on a busy
    /// machine must not cost a short run all its extra turns.
    pub fn after_marking(&mut self, started: u64, now: u64, worked: u64) {
        let cost = now - started;
        let own_cost = if worked > 0 { worked.min(cost) } else { cost };
        self.extra_turn_at = now + (EXTRA_REST - 1) * own_cost;
        let rest = if self.is_eager {
            cost
        } else {
            SECOND.max(REST * cost)
        };
        self.rested_at = self.rested_at.max(started) + cost + rest;
    }
}
