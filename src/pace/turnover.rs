//! Growth alone would never notice that a program has dropped its data and then holds steady, nor, for a
//! long time, that it leaks after freeing a peak. So allocation brings collections too, ever more seldom.

use super::findings::Findings;
use super::observations::{LARGE_HEAP, LEAST_GROWTH, Reason, Usage};
use super::period::Period;
use crate::base::{MIB, SECOND};

const MULTIPLE: usize = 4;
const INTERVAL: u64 = 3 * SECOND;
const MOST_DELAY: usize = 1 << 12;

/// Factors on the wait for turnover, and after a drop. Each grows fourfold when it was in vain.
pub(super) struct Turnover {
    delay: usize,
    drop_delay: usize,
}

fn delay_further(delay: &mut usize) {
    *delay = (*delay * 4).min(MOST_DELAY);
}

impl Turnover {
    pub const fn new() -> Self {
        Self {
            delay: 1,
            drop_delay: 1,
        }
    }

    /// A profile has its own markings for this.
    pub fn is_due(&self, usage: &Usage, period: &Period, findings: &Findings) -> bool {
        let (delay, size) = (self.delay, usage.in_use.max(findings.work.charged));
        usage.in_use >= LARGE_HEAP
            && !usage.is_only_sampled
            && (period.allocated / delay >= MULTIPLE * size
                || period.most_in_use / delay >= MULTIPLE * usage.in_use
                || period.allocated / delay >= LARGE_HEAP
                    && period.length(usage) / delay as u64 >= INTERVAL)
    }

    /// Large objects that are long gone no longer earn the heap any growth. Returns the `trigger` without it.
    pub fn heed_dropped_objects(
        &mut self,
        usage: &Usage,
        period: &mut Period,
        allocated: usize,
        trigger: usize,
    ) -> usize {
        if period.large_base < LEAST_GROWTH || usage.large_bytes > period.large_base / 2 {
            period.since_drop = 0;
        } else if period.since_drop < LEAST_GROWTH / 2 * self.drop_delay {
            period.since_drop += allocated.min(MIB);
        } else {
            let left = (period.base).saturating_sub(period.large_base - usage.large_bytes);
            let growth =
                trigger.saturating_sub(period.base) / period.base.div_ceil(left + 1).max(1);
            (period.base, period.large_base) = (left, usage.large_bytes);
            delay_further(&mut self.drop_delay);
            return trigger.min(left + growth + LEAST_GROWTH);
        }
        trigger
    }

    pub fn after_collection(&mut self, reason: Reason, findings: &Findings) {
        if findings.has_dropped_data {
            self.delay = 1;
        } else if reason == Reason::Turnover {
            self.put_off();
        }
        if findings.is_fruitful {
            self.drop_delay = 1;
        }
    }

    pub fn put_off(&mut self) {
        delay_further(&mut self.delay);
    }
}
