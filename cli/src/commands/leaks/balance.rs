//! What the processes grew by, until they began to tidy up, and of what that consists.

use cgc_abi::ledger::Quantity;
use serde::Serialize;

use super::growth::{Growth, Kind};
use crate::trace::history::Process;

/// What sampling and collecting may add to each process.
const OWN_TABLES: i64 = 1 << 20;

const OUTSIDE: [Quantity; 4] = [
    Quantity::Mapped,
    Quantity::Break,
    Quantity::Running,
    Quantity::Unjoined,
];

/// Blocks count with their rounding, which is no more use to the program than they are.
#[derive(Default, Serialize)]
pub struct Balance {
    pub seconds: f64,
    pub grown_bytes: u64,
    pub unreachable_bytes: u64,
    pub growing_bytes: u64,
    pub level_bytes: u64,
    pub free_bytes: u64,
    pub outside_bytes: u64,
    pub other_bytes: u64,
    pub replaced_bytes: u64,
    /// The part of the unreachable bytes that `cgc run` can be counted on to bound.
    pub reclaimable_bytes: u64,
    /// The part that was reclaimed meanwhile, if the library says.
    pub reclaimed_bytes: Option<u64>,
    /// The part that is rounding.
    pub rounding_bytes: u64,
    /// In the process that touched the most. It is none of the parts.
    pub shared_bytes: u64,
    #[serde(skip)]
    pub resident_bytes: u64,
    /// What came outside the heap in the second half, and is at no stack that keeps growing.
    #[serde(skip)]
    pub unexplained_bytes: u64,
}

impl Balance {
    /// `kept` is the share of lost bytes that is still in the heap.
    pub fn add(&mut self, process: &Process, growth: &Growth, kept: f64) {
        let (end, middle) = (growth.end, growth.end / 2);
        let at = |quantity, index: usize| process.total(quantity)[index];
        let total = |quantity| at(quantity, end);
        let found = |kinds: &[Kind]| -> i64 {
            let meant = growth.found.iter().filter(|it| kinds.contains(&it.kind));
            meant.map(|it| it.trend.bytes).sum()
        };

        let lost_at_exit = growth.held[end] - total(Quantity::Held);
        let lost = (total(Quantity::Lost) - lost_at_exit).max(0);
        let all_rounding = total(Quantity::LostRounding).max(0);
        let lost_share = (lost as f64 / total(Quantity::Lost) as f64).clamp(0.0, 1.0);
        let lost_rounding = (all_rounding as f64 * lost_share) as i64;
        let lost = ((lost + lost_rounding) as f64 * kept) as i64;
        let held_rounding = total(Quantity::HeldRounding).max(0) + all_rounding - lost_rounding;
        let rounding_at_middle = at(Quantity::HeldRounding, middle).max(0);
        let growing = match found(&[Kind::Heap]) - growth.replaced {
            0 => 0,
            // What rises in the second half is taken to have risen as much in the first.
            bytes => bytes + (2 * (held_rounding - rounding_at_middle)).clamp(0, held_rounding),
        };
        // The older blocks are worked out as all live ones less the held, so they have that rounding.
        let older = match total(Quantity::Older) {
            0 => 0,
            change => (change - held_rounding).min(0),
        };
        // Where blocks get lost, those that no marking has seen cannot be called reachable.
        let marked = match total(Quantity::Lost) {
            ..=0 => end,
            _ => end.min(process.judged),
        };
        let held = (growth.held[marked] + held_rounding + older).max(growing);
        let heap = total(Quantity::Heap).max(held + lost);

        let outside_at = |index| -> i64 { OUTSIDE.iter().map(|&it| at(it, index).max(0)).sum() };
        let shared = at(Quantity::Shared, process.last);
        // The resident figure is a peak.
        let other_at = |index: usize, least_heap: i64| {
            let known = (0..=index).map(|it| at(Quantity::Heap, it) + outside_at(it));
            let known = known.fold(least_heap + outside_at(index), i64::max);
            (at(Quantity::Resident, index) - shared - known).max(0)
        };
        let (outside, other) = (outside_at(end), other_at(end, heap));
        let late = outside + other - outside_at(middle) - other_at(middle, 0);
        let explained = found(&[
            Kind::Mmap,
            Kind::Sbrk,
            Kind::RunningThreads,
            Kind::UnjoinedThreads,
        ]);
        // Or the tables of a hundred workers would add up to a finding.
        let unexplained = Some(late - explained)
            .filter(|&it| it > OWN_TABLES)
            .unwrap_or(0);
        let outside = outside + found(&[Kind::SharedMmap]);
        for (sum, bytes) in [
            (&mut self.grown_bytes, heap + outside + other),
            (&mut self.growing_bytes, growing),
            (&mut self.level_bytes, held - growing),
            (&mut self.free_bytes, heap - held - lost),
            (&mut self.outside_bytes, outside),
            (&mut self.other_bytes, other),
            (&mut self.replaced_bytes, growth.replaced),
            (&mut self.rounding_bytes, lost_rounding),
            (&mut self.resident_bytes, total(Quantity::Resident)),
            (&mut self.unexplained_bytes, unexplained),
        ] {
            *sum = sum.saturating_add(bytes.max(0) as u64);
        }
        self.shared_bytes = self.shared_bytes.max(shared.max(0) as u64);
        self.seconds = self.seconds.max(process.seconds()[end]);
    }
}
