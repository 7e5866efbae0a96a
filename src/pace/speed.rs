//! Whether the heap grows fast enough for huge pages. Clearing one can take milliseconds, which a
//! service that grows slowly would feel, and gain little by.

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

    pub fn observe(&mut self, usage: &Usage, bytes: usize, is_leaking: bool) {
        let (then, in_use) = *self.start.get_or_insert((usage.now, usage.in_use));
        let grown = usage.in_use.saturating_sub(in_use);
        self.allocated += bytes;
        if grown >= HUGE_PAGE {
            let longest = match is_leaking || self.allocated / 8 > grown {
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
