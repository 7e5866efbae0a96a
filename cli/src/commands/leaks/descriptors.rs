//! Descriptors that keep growing. A dropped `DIR` or `FILE` holds one, which no collector closes.

use cgc_abi::ledger::Quantity;
use serde::Serialize;

use super::trend::{self, Shape};
use crate::trace::history::Process;
use crate::units::{duration, number};

/// A quick job opens dozens of files as it goes, so a small rise must have taken a while.
const LEAST_RISE: i64 = 64;
const LEAST_SLOW_RISE: i64 = 16;
const SLOW_SECONDS: f64 = 30.0;
/// A history of so few slots shows no trend, so it must have risen by this much.
const FEW_SLOTS: usize = 12;
const LEAST_QUICK_RISE: i64 = 100;

#[derive(Serialize)]
pub struct Descriptors {
    pub pid: u64,
    pub open: u64,
    pub limit: u64,
    pub per_second: f64,
}

impl Descriptors {
    /// Of the process that is nearest to its limit.
    pub fn growing(processes: &[Process]) -> Option<Self> {
        let all = processes.iter().filter_map(Self::of);
        all.min_by_key(|it| it.limit.saturating_sub(it.open))
    }

    fn of(process: &Process) -> Option<Self> {
        let (levels, seconds) = (process.total(Quantity::Descriptors), process.seconds());
        let limit = process.total(Quantity::DescriptorLimit)[process.last];
        let (first, last) = (levels.iter().position(|&it| it > 0)?, process.last);
        let is_full = limit > 0 && levels[last] >= limit - limit / 64;
        let is_quick = last - first < FEW_SLOTS && levels[last] - levels[first] >= LEAST_QUICK_RISE;
        // Those that are closed again at the end were in use, as connections are.
        let trend = trend::find(&levels, 0).filter(|it| {
            let rise = levels[it.to] - levels[it.from];
            let is_slow = seconds[it.to] - seconds[it.from] >= SLOW_SECONDS;
            let least = if is_slow { LEAST_SLOW_RISE } else { LEAST_RISE };
            it.to == last && it.shape != Shape::Stepwise && rise >= least
        });
        let from = (trend.map(|it| it.from)).or((is_full || is_quick).then_some(first))?;
        Some(Self {
            pid: process.id,
            open: levels[last].max(0) as u64,
            limit: limit.max(0) as u64,
            per_second: (levels[last] - levels[from]) as f64
                / (seconds[last] - seconds[from]).max(1e-3),
        })
    }

    pub fn advice(&self) -> String {
        let Self {
            pid,
            open,
            limit,
            per_second,
        } = self;
        let left = limit.saturating_sub(*open);
        let outlook = match left > limit / 64 && *per_second > 0.0 {
            true => format!(
                "At {} more a second, it runs out in {}",
                number(*per_second),
                duration(left as f64 / per_second)
            ),
            false => "It has all but run out".into(),
        };
        format!(
            "Process {pid} keeps opening descriptors, and has about {open} of the {limit} that it may \
             have. {outlook}. cgc closes none, not even that of a lost `DIR` or `FILE`. \
             `ls -l /proc/PID/fd` shows what they are."
        )
    }
}
