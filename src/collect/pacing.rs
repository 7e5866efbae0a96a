//! When to collect.
//!
//! The measure is net growth: bytes allocated less bytes freed, so a steady program never gets
//! there. Each collection grants growth in proportion to the work that it took, which keeps the
//! cost for each leaked byte level; and more when it found nothing.

use crate::base::relaxed::Word;
use crate::base::{KIB, MIB};
use crate::config::{self, Collector};
use crate::heap::footprint;
use crate::os::clock::{self, SECOND};
use crate::os::{cgroup, process};
use crate::roots::Workload;
use crate::stats::Cycle;
use core::mem::replace;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// The heap has grown enough.
    Growth,
    /// A large heap has gone a long time without growing, and may be garbage by now.
    Turnover,
    Stress,
    /// An allocation has failed, and so many earlier collections did not help it.
    OutOfMemory {
        failures: u8,
    },
    /// By `cgc_collect`.
    Requested,
    /// For the sake of `cgc check` or `cgc leaks`.
    Report,
}

/// Always granted: it repays the fixed cost of a collection, yet stays in the processor's cache.
const LEAST_GROWTH: usize = 8 * MIB;
/// After collections that find nothing, a program that frees may grow by this multiple of the
/// usual. One that only allocates may be building the data that it will leak beside.
const MOST_BACKOFF: usize = 2;
/// What any program may grow by after such collections.
const BACKED_OFF_GROWTH: usize = 32 * MIB;
// What each of these costs a collection, in bytes of heap that take as long to mark.
const MAPPING_COST: usize = 4 * KIB;
const DESCRIPTOR_COST: usize = 4 * KIB;
const THREAD_COST: usize = 128 * KIB;
/// Smaller heaps get no collections for turnover, and their limits are not looked up.
const LARGE_HEAP: usize = 24 * MIB;
const TURNOVER_MULTIPLE: usize = 4;
const TURNOVER_INTERVAL: usize = 3 * SECOND as usize;
const MOST_TURNOVER_DELAY: usize = 1 << 12;
const LIMITS_INTERVAL: u64 = 10 * SECOND;

static TRIGGER: Word = Word::new(usize::MAX);
// Since the last collection:
static ALLOCATED: Word = Word::new(0);
static MOST_IN_USE: Word = Word::new(0);
static ROOM: Word = Word::new(0);
static SINCE: Word = Word::new(0);
/// Grows fourfold with each collection for turnover that finds nothing.
static TURNOVER_DELAY: Word = Word::new(1);

pub fn start() {
    let settings = config::get();
    if settings.collector != Collector::None {
        TRIGGER.set(
            settings
                .max_heap
                .map_or(LEAST_GROWTH, |cap| LEAST_GROWTH.min(cap / 4 * 3)),
        );
    }
}

#[inline]
pub fn has_grown_enough() -> bool {
    footprint::in_use() > TRIGGER.get()
}

/// Whether no collection has run yet, and the heap is larger than at the last call.
pub fn is_young_and_growing() -> bool {
    static LARGEST: Word = Word::new(0);
    let size = footprint::in_use() + 1;
    let is_growing = SINCE.get() == 0 && TRIGGER.get() < usize::MAX && size > LARGEST.get();
    LARGEST.raise_to(size);
    is_growing
}

/// What the heap could still grow by at the last collection, or zero if nothing limits it.
pub fn room_below_limits() -> usize {
    ROOM.get()
}

/// Counts allocation, freed or not, and says whether that calls for a collection.
pub fn note_allocated(bytes: usize) -> Option<Reason> {
    ALLOCATED.add(bytes);
    MOST_IN_USE.raise_to(footprint::in_use());
    [Reason::Stress, Reason::Turnover]
        .into_iter()
        .find(|&reason| is_due(reason))
}

pub fn is_due(reason: Reason) -> bool {
    match reason {
        Reason::Growth => has_grown_enough(),
        Reason::Stress => config::get()
            .stress
            .is_some_and(|period| ALLOCATED.get() >= period),
        Reason::Turnover => has_turned_over(),
        Reason::OutOfMemory { .. } | Reason::Requested | Reason::Report => true,
    }
}

/// Growth alone would never notice that a program has dropped its data and then holds steady,
/// nor, for a long time, that it leaks after freeing a peak.
fn has_turned_over() -> bool {
    let (in_use, delay) = (footprint::in_use(), TURNOVER_DELAY.get());
    in_use >= LARGE_HEAP
        && (ALLOCATED.get().max(MOST_IN_USE.get()) / delay >= TURNOVER_MULTIPLE * in_use
            || (ALLOCATED.get() / delay >= LARGE_HEAP
                && (clock::roughly_now() as usize).saturating_sub(SINCE.get()) / delay
                    >= TURNOVER_INTERVAL))
}

pub struct Pacer {
    /// What survived the last collection.
    base: usize,
    spared_bytes: usize,
    fruitless_in_a_row: u32,
    limits: Option<(cgroup::Limits, u64)>,
}

impl Pacer {
    pub const fn new() -> Self {
        Self {
            base: 0,
            spared_bytes: 0,
            fruitless_in_a_row: 0,
            limits: None,
        }
    }

    /// How many threads may mark.
    pub fn markers(&mut self) -> usize {
        config::get()
            .markers
            .unwrap_or_else(|| match footprint::in_use() >= LARGE_HEAP {
                true => process::processors()
                    .min(self.limits().processors.unwrap_or(usize::MAX))
                    .min(16),
                false => 1,
            })
    }

    fn limits(&mut self) -> cgroup::Limits {
        let now = clock::roughly_now();
        let fresh = self
            .limits
            .filter(|&(_, read)| now - read < LIMITS_INTERVAL);
        let (limits, _) = *self.limits.insert(fresh.unwrap_or_else(|| {
            // After `chroot` the files are gone, but the limits still hold.
            let limits =
                Some(cgroup::limits()).filter(|limits| *limits != cgroup::Limits::default());
            (
                limits.or(self.limits.map(|old| old.0)).unwrap_or_default(),
                now,
            )
        }));
        limits
    }

    pub fn after_collection(&mut self, cycle: &Cycle, reason: Reason) {
        let (base, roots) = (footprint::in_use(), cycle.roots);
        let grown = (base + cycle.reclaimed_bytes).saturating_sub(self.base);
        let newly_spared = cycle
            .spared_bytes
            .saturating_sub(replace(&mut self.spared_bytes, cycle.spared_bytes));
        let fruitful = cycle.reclaimed_bytes + newly_spared > grown.max(base / 4) / 16;
        self.fruitless_in_a_row = match reason {
            _ if fruitful => 0,
            Reason::Growth => self.fruitless_in_a_row + 1,
            _ => self.fruitless_in_a_row,
        };
        let resident = base.saturating_sub(cycle.untouched_bytes);
        // Roots are scanned in order, several times faster than the heap is traced.
        let work = resident
            .saturating_sub(cycle.spared_bytes.saturating_sub(cycle.protected_bytes))
            + roots.bytes / 2
            + roots.mappings * MAPPING_COST
            + roots.descriptors * DESCRIPTOR_COST
            + (roots.threads - 1) * THREAD_COST;
        let frees = ALLOCATED.get() > grown + grown / 4;
        let mut growth = self.growth_for(work, frees);
        if reason == Reason::Turnover && !fruitful {
            TURNOVER_DELAY.set((TURNOVER_DELAY.get() * 4).min(MOST_TURNOVER_DELAY));
            growth = growth.max(TRIGGER.get().saturating_sub(base));
        } else if fruitful {
            TURNOVER_DELAY.set(1);
        }
        // A leak that has just begun looks rare. It must not get its growth twice over.
        if newly_spared > grown / 16 && cycle.spared_bytes < growth {
            growth = (growth - cycle.spared_bytes).max(growth / 16);
        }
        let room = self.room_for(resident, roots);
        ROOM.set(if room == usize::MAX { 0 } else { room });
        let growth = growth.min((room / 4 * 3).max(resident / 16).max(64 * KIB));
        if fruitful {
            footprint::expect_growth_to(base + growth);
        }
        self.grant(base, growth);
    }

    /// Trying again soon would only cost time.
    pub fn after_skip(&mut self) {
        let base = footprint::in_use();
        TURNOVER_DELAY.set((TURNOVER_DELAY.get() * 4).min(MOST_TURNOVER_DELAY));
        self.grant(base, LEAST_GROWTH.max(base / 2));
    }

    fn growth_for(&self, work: usize, frees: bool) -> usize {
        let usual = (work / 100)
            .saturating_mul(config::get().growth_percent)
            .saturating_add(LEAST_GROWTH);
        let backed_off = usual.saturating_mul(1 << self.fruitless_in_a_row.min(4));
        let bound = usual.saturating_mul(if frees { MOST_BACKOFF } else { 1 });
        backed_off.min(bound.max(BACKED_OFF_GROWTH))
    }

    /// How far a heap of `bytes` may grow before it meets a limit.
    pub fn room_for(&mut self, bytes: usize, roots: Workload) -> usize {
        let left = |limit: usize| (limit / 10 * 8).saturating_sub(bytes + roots.bytes);
        let address_space =
            Some(process::limit(libc::RLIMIT_AS).rlim_cur as usize).filter(|&it| it < usize::MAX);
        let cap = config::get().max_heap.map(|cap| cap.saturating_sub(bytes));
        [
            cap,
            address_space.map(left),
            self.limits().memory_bytes.map(left),
        ]
        .into_iter()
        .flatten()
        .min()
        .unwrap_or(usize::MAX)
    }

    fn grant(&mut self, base: usize, growth: usize) {
        self.base = base;
        TRIGGER.set(base.saturating_add(growth));
        ALLOCATED.set(0);
        MOST_IN_USE.set(base);
        SINCE.set(clock::roughly_now() as usize);
    }
}
