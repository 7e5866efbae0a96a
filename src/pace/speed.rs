//! Whether the heap grows fast enough for huge pages. Clearing one can take milliseconds, which a
//! service that grows slowly would feel, and gain little by.

use super::observations::Usage;
use crate::arch::HUGE_PAGE;
use crate::base::MILLISECOND;

/// The longest that a huge page may take to fill: for a program that leaks, and for another.
const LONGEST_LEAKING: u64 = 12 * MILLISECOND;
const LONGEST: u64 = 100 * MILLISECOND;

pub(super) struct Speed {
    /// The time and the bytes in use, as the heap began on its latest huge page's worth.
    start: Option<(u64, usize)>,
    pub is_slow: bool,
}

impl Speed {
    pub const UNKNOWN: Self = Self {
        start: None,
        is_slow: false,
    };

    pub fn observe(&mut self, usage: &Usage, is_leaking: bool) {
        let (then, in_use) = *self.start.get_or_insert((usage.now, usage.in_use));
        let pages = (usage.in_use.saturating_sub(in_use) / HUGE_PAGE) as u64;
        let longest = if is_leaking { LONGEST_LEAKING } else { LONGEST };
        if pages > 0 {
            self.is_slow = usage.now.saturating_sub(then) > pages * longest;
        }
        if pages > 0 || usage.in_use + HUGE_PAGE < in_use {
            self.start = Some((usage.now, usage.in_use));
        }
    }
}
