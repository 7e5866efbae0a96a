//! What a collection cost, in bytes of heap that take as long to mark.

use super::observations::{Residence, Usage};
use crate::base::KIB;
use crate::heap::GRANULE;
use crate::stats::Cycle;

const MAPPING_COST: usize = 4 * KIB;
const DESCRIPTOR_COST: usize = KIB;
const THREAD_COST: usize = 128 * KIB;
/// Roots are scanned in order, so many times faster than the heap is traced.
const SCAN_SPEEDUP: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Work {
    /// What earns the heap its growth.
    pub charged: usize,
    /// What marking beside the program takes out of the pause.
    pub marking: usize,
}

impl Work {
    pub const NONE: Self = Self {
        charged: 0,
        marking: 0,
    };

    /// `unjudged` bytes are left out.
    pub fn of(usage: &Usage, cycle: &Cycle, unjudged: usize) -> Self {
        let Cycle { roots, census, .. } = cycle;
        let rare_bytes = cycle.spared_bytes.saturating_sub(cycle.protected_bytes);
        let traced = usage.in_use.saturating_sub(
            cycle.untouched_bytes + rare_bytes + census.old_bytes + cycle.spilled_bytes + unjudged,
        );
        let empty = census.slab_bytes.saturating_sub(census.allocated_bytes);
        let traced = traced + empty / GRANULE;
        // Slabs that are nearly empty still hold many pages, beside which more growth matters little.
        let sparse = empty.saturating_sub(4 * census.allocated_bytes) / 4;
        let scanned = roots.bytes - roots.blank_bytes + census.old_bytes;
        // Each of many workers pays for its own growth, but not for what it shares, so there roots count
        // for less. So do zeros: with huge pages always on, the kernel has made most of them.
        let divisor = if usage.is_worker { 8 } else { 2 };
        Self {
            charged: traced
                + sparse
                + scanned / divisor
                + roots.blank_bytes / 8
                + roots.mappings * MAPPING_COST
                + roots.descriptors * DESCRIPTOR_COST
                + (roots.threads - 1) * THREAD_COST,
            marking: traced + (scanned + roots.blank_bytes / 2) / SCAN_SPEEDUP,
        }
    }

    pub fn plus(self, traced: usize) -> Self {
        Self {
            charged: self.charged + traced,
            marking: self.marking + traced,
        }
    }

    /// Corrects an estimate. Untouched objects are no work, and the program's own pools are.
    pub fn within(self, residence: Residence) -> Self {
        let bound = |it: usize| {
            it.min(residence.bytes)
                .max(residence.outside_heap / SCAN_SPEEDUP)
        };
        Self {
            charged: bound(self.charged),
            marking: bound(self.marking) + residence.on_disk,
        }
    }

    /// In a forked child, which scans the heap that it has inherited as a root.
    pub fn inherited(self) -> Self {
        Self {
            charged: self.charged / 8,
            marking: self.marking / SCAN_SPEEDUP,
        }
    }
}
