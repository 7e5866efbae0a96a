//! How the heap's latest huge page's worth of growth has gone. Clearing such a page can take milliseconds,
//! which a service that grows slowly would feel, and gain little by.

use super::observations::Usage;
use crate::arch::HUGE_PAGE;
use crate::base::MILLISECOND;

/// The longest that a huge page may take to fill: for a program that leaks or mostly frees, and for one
/// that builds up its data.
const LONGEST_SERVING: u64 = 12 * MILLISECOND;
const LONGEST_BUILDING: u64 = 100 * MILLISECOND;

pub(super) struct Speed {
    /// The time and the bytes in use, as the heap began on its latest huge page's worth.
    start: Option<(u64, usize)>,
    allocated: usize,
    pub is_slow: bool,
}

impl Speed {
    pub const UNKNOWN: Self = Self {
        start: None,
        allocated: 0,
        is_slow: false,
    };

    fn mostly_frees(&self, grown: usize) -> bool {
        self.allocated > HUGE_PAGE && self.allocated / 8 > grown
    }

    /// The time and the bytes in use since which the program has freed nearly all that it allocates.
    pub fn level_since(&self, usage: &Usage) -> Option<(u64, usize)> {
        (self.start).filter(|start| self.mostly_frees(usage.in_use.saturating_sub(start.1)))
    }

    pub fn observe(&mut self, usage: &Usage, bytes: usize, is_leaking: bool) {
        let (then, in_use) = *self.start.get_or_insert((usage.now, usage.in_use));
        let grown = usage.in_use.saturating_sub(in_use);
        self.allocated += bytes;
        if grown >= HUGE_PAGE {
            let longest = match is_leaking || self.mostly_frees(grown) {
                true => LONGEST_SERVING,
                false => LONGEST_BUILDING,
            };
            self.is_slow = usage.now.saturating_sub(then) > (grown / HUGE_PAGE) as u64 * longest;
        }
        if grown >= HUGE_PAGE || usage.in_use + HUGE_PAGE < in_use {
            (self.start, self.allocated) = (Some((usage.now, usage.in_use)), 0);
        }
    }
}
