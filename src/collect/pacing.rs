//! When to collect.
//!
//! The measure is net growth: bytes allocated less bytes freed, so a steady program never gets
//! there. Each collection grants growth in proportion to the work that it took, which keeps the
//! cost for each leaked byte level; and more when it found nothing.

use super::building;
use super::limits::Limits;
use crate::base::relaxed::{Flag, Word};
use crate::base::{KIB, MIB};
use crate::config::{self, Collector};
use crate::heap::origin::Origin;
use crate::heap::{GRANULE, footprint, inherited, slack, spilled, tenure};
use crate::os::clock::{self, SECOND};
use crate::os::{fork, process};
use crate::profile;
use crate::stats::Cycle;
use core::mem::replace;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// The heap has grown enough.
    Growth,
    /// A large heap has gone a long time without growing, and may be garbage by now.
    Turnover,
    Stress,
    /// An allocation has failed.
    OutOfMemory {
        /// How often sparing has stood in its way.
        failures: u8,
        /// Spilled memory is to come back, so that the next collection finds the garbage in it.
        recalls: bool,
    },
    /// Much has been freed while it was spilled.
    Stranded,
    /// By `cgc_collect`.
    Requested,
    /// For the sake of `cgc check`, `cgc leaks` or `cgc collect`.
    Report,
}

/// Always granted: it repays the fixed cost of a collection, yet stays in the processor's cache.
const LEAST_GROWTH: usize = 8 * MIB;
/// After collections that find nothing, a program that frees may grow by this multiple of the
/// usual. One that only allocates may be building the data that it will leak beside.
const MOST_BACKOFF: usize = 2;
/// What any program may grow by after such collections.
const BACKED_OFF_GROWTH: usize = 32 * MIB;
/// A large heap that is only being built up may grow by this multiple of the usual...
const BUILDING_BACKOFF: usize = 3;
/// ...but by no more than this beyond it, should the same code begin to leak.
const MOST_BUILDING_GROWTH: usize = 1024 * MIB;
/// Where nothing is reclaimed and blocks are only sampled, the profile asks for the markings it needs.
const SAMPLING_BACKOFF: usize = 16;
// What each of these costs a collection, in bytes of heap that take as long to mark.
const MAPPING_COST: usize = 4 * KIB;
const DESCRIPTOR_COST: usize = 4 * KIB;
const THREAD_COST: usize = 128 * KIB;
/// Smaller heaps get no collections for turnover, and no helpers.
const LARGE_HEAP: usize = 24 * MIB;
const TURNOVER_MULTIPLE: usize = 4;
const TURNOVER_INTERVAL: usize = 3 * SECOND as usize;
const MOST_DELAY: usize = 1 << 12;

static TRIGGER: Word = Word::new(usize::MAX);
// At the last collection:
static BASE: Word = Word::new(0);
/// The trigger that applies once other code than the builders allocates.
static WARY_TRIGGER: Word = Word::new(usize::MAX);
static LARGE_BASE: Word = Word::new(0);
static ROOM: Word = Word::new(0);
static LIMIT_SEEN: Word = Word::new(usize::MAX);
static HAS_OUTGROWN_OLD: Flag = Flag::new(false);
// Since then:
static ALLOCATED: Word = Word::new(0);
static MOST_IN_USE: Word = Word::new(0);
static SINCE: Word = Word::new(0);
/// Grows fourfold with each collection for turnover that finds nothing.
static TURNOVER_DELAY: Word = Word::new(1);
/// Bytes allocated since most of `LARGE_BASE` was freed, and how long that must last; it grows as
/// the other delay does.
static SINCE_DROP: Word = Word::new(0);
static DROP_DELAY: Word = Word::new(1);
static PARENT: Word = Word::new(0);
static MOST_STRANDED: Word = Word::new(usize::MAX);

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

/// A child's growth is its own to pay for, so it does not inherit what its parent was granted.
pub fn after_fork_in_child() {
    PARENT.set(fork::parent());
    HAS_OUTGROWN_OLD.set(false);
    let base = footprint::in_use();
    if TRIGGER.get() < usize::MAX && SINCE.get() != 0 {
        grant(
            base,
            TRIGGER
                .get()
                .saturating_sub(base)
                .min(LEAST_GROWTH + base / 10),
        );
    }
}

#[inline]
pub fn has_grown_enough() -> bool {
    footprint::in_use() > TRIGGER.get()
}

/// Brings the next collection forward, if it is more than `growth` away.
pub fn collect_within(growth: usize) {
    TRIGGER.set(TRIGGER.get().min(BASE.get() + growth));
}

#[inline]
pub fn is_tidying_due() -> bool {
    tenure::stranded_bytes() > MOST_STRANDED.get()
}

/// Allows for as many more stranded bytes as repay a collection.
pub fn put_off_tidying() {
    let spilled: usize = tenure::spilled_bytes().iter().sum();
    let step = (LEAST_GROWTH + spilled / 16).min(spilled / 2) + in_memory() / 8;
    MOST_STRANDED.set(tenure::stranded_bytes() + step);
}

/// The bytes in use that are not spilled.
pub fn in_memory() -> usize {
    footprint::in_use().saturating_sub(tenure::spilled_bytes().iter().sum())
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

/// Counts allocation, freed or not, and says whether that calls for a collection. `origin` made the
/// last of it.
pub fn note_allocated(bytes: usize, origin: Origin) -> Option<Reason> {
    ALLOCATED.add(bytes);
    MOST_IN_USE.raise_to(footprint::in_use());
    if TRIGGER.get() < usize::MAX {
        heed_dropped_objects(bytes);
        heed_new_limit();
        building::sample(origin, bytes);
        if !building::explains(WARY_TRIGGER.get().saturating_sub(BASE.get())) {
            TRIGGER.set(TRIGGER.get().min(WARY_TRIGGER.get()));
        }
    }
    [Reason::Stress, Reason::Turnover]
        .into_iter()
        .find(|&reason| is_due(reason))
}

/// Large objects that are long gone no longer earn the heap any growth.
fn heed_dropped_objects(allocated: usize) {
    let (large, before, base) = (footprint::large_bytes(), LARGE_BASE.get(), BASE.get());
    if before < LEAST_GROWTH || large > before / 2 {
        return SINCE_DROP.set(0);
    }
    if SINCE_DROP.add(allocated.min(MIB)) >= LEAST_GROWTH / 2 * DROP_DELAY.get() {
        let left = base.saturating_sub(before - large);
        let growth = TRIGGER.get().saturating_sub(base) / base.div_ceil(left + 1).max(1);
        TRIGGER.set(TRIGGER.get().min(left + growth + LEAST_GROWTH));
        BASE.set(left);
        LARGE_BASE.set(large);
        DROP_DELAY.set((DROP_DELAY.get() * 4).min(MOST_DELAY));
    }
}

/// A limit that was set since the last collection is weighed by the next, which must come in time.
fn heed_new_limit() {
    if slack::limit() < LIMIT_SEEN.replace(slack::limit()) {
        TRIGGER.set(TRIGGER.get().min(slack::limit() / 4));
    }
}

pub fn is_due(reason: Reason) -> bool {
    match reason {
        Reason::Growth => has_grown_enough(),
        Reason::Stress => config::get()
            .stress
            .is_some_and(|period| ALLOCATED.get() >= period),
        Reason::Turnover => has_turned_over(),
        Reason::Stranded => is_tidying_due(),
        Reason::OutOfMemory { .. } | Reason::Requested | Reason::Report => true,
    }
}

/// Growth alone would never notice that a program has dropped its data and then holds steady,
/// nor, for a long time, that it leaks after freeing a peak. A profile has its own markings for that.
fn has_turned_over() -> bool {
    let (in_use, delay) = (footprint::in_use(), TURNOVER_DELAY.get());
    in_use >= LARGE_HEAP
        && !profile::only_samples()
        && (ALLOCATED.get().max(MOST_IN_USE.get()) / delay >= TURNOVER_MULTIPLE * in_use
            || (ALLOCATED.get() / delay >= LARGE_HEAP
                && (clock::roughly_now() as usize).saturating_sub(SINCE.get()) / delay
                    >= TURNOVER_INTERVAL))
}

pub struct Pacer {
    heap_limit: usize,
    spared_bytes: usize,
    fruitless_in_a_row: u32,
    limits: Limits,
}

impl Pacer {
    pub const fn new() -> Self {
        Self {
            heap_limit: usize::MAX,
            spared_bytes: 0,
            fruitless_in_a_row: 0,
            limits: Limits::new(),
        }
    }

    /// How many threads may mark.
    pub fn markers(&mut self) -> usize {
        config::get()
            .markers
            .unwrap_or_else(|| match footprint::in_use() >= LARGE_HEAP {
                true => process::processors()
                    .min(self.limits.cgroup().processors.unwrap_or(usize::MAX))
                    .min(16),
                false => 1,
            })
    }

    /// The most that the heap's objects may come to.
    pub fn heap_limit(&mut self, untouched_bytes: usize) -> usize {
        self.heap_limit = self.limits.heap_bytes(untouched_bytes);
        self.heap_limit
    }

    pub fn is_near_limit(&self) -> bool {
        self.heap_limit.saturating_sub(footprint::in_use()) < in_memory() / 2
    }

    /// Whether garbage among the spilled blocks could be why an allocation fails, and there is
    /// memory to bring them back and look.
    pub fn can_recall_spilled(&mut self) -> bool {
        spilled::is_any()
            && (config::get().max_heap.is_some() || slack::is_limited())
            && self.limits.has_memory_for(spilled::bytes().iter().sum())
    }

    /// Whether a forked child should take the heap that it inherited for its own: it is asked to
    /// find all garbage, its parent has gone, or its own data has grown so large that a chain held
    /// by old garbage would cost more than the sharing saves.
    pub fn should_adopt(&self, reason: Reason) -> bool {
        !matches!(reason, Reason::Growth | Reason::Turnover | Reason::Stranded)
            || HAS_OUTGROWN_OLD.get()
            || PARENT.get() != fork::parent()
    }

    pub fn after_collection(&mut self, cycle: &Cycle, reason: Reason) {
        let base = footprint::in_use();
        let grown = (base + cycle.reclaimed_bytes).saturating_sub(BASE.get());
        let newly_spared = cycle
            .spared_bytes
            .saturating_sub(replace(&mut self.spared_bytes, cycle.spared_bytes));
        let fruitful = cycle.reclaimed_bytes + newly_spared > grown.max(in_memory() / 4) / 16;
        self.fruitless_in_a_row = match reason {
            _ if fruitful => 0,
            Reason::Growth => self.fruitless_in_a_row + 1,
            _ => self.fruitless_in_a_row,
        };
        let work = work_of(cycle, base);
        let frees = ALLOCATED.get() > grown + grown / 4;
        let mut growth = self.growth_for(work, frees);
        if fruitful {
            TURNOVER_DELAY.set(1);
            DROP_DELAY.set(1);
        } else if reason == Reason::Turnover {
            TURNOVER_DELAY.set((TURNOVER_DELAY.get() * 4).min(MOST_DELAY));
            growth = growth.max(TRIGGER.get().saturating_sub(base));
        } else {
            // If the new data is as sparse as the old, this much more of it is as much memory.
            growth = growth.max(cycle.untouched_bytes / 2);
        }
        // A leak that has just begun looks rare. It must not get its growth twice over.
        if newly_spared > grown / 16 && cycle.spared_bytes < growth {
            growth = (growth - cycle.spared_bytes).max(growth / 16);
        }
        if profile::only_samples() {
            growth = growth.saturating_mul(SAMPLING_BACKOFF);
        }
        // Near a limit it takes only part of the room, but never so little that it only collects.
        let room = self.heap_limit.saturating_sub(base);
        ROOM.set(if self.heap_limit == usize::MAX {
            0
        } else {
            room
        });
        let most_growth = (room / 4 * 3).max(work / 16).max(256 * KIB);
        let growth = growth.min(most_growth);
        if fruitful {
            footprint::expect_growth_to(base + growth);
        }
        let young_bytes = cycle.live_bytes.saturating_sub(cycle.census.old_bytes);
        HAS_OUTGROWN_OLD.set(
            young_bytes
                > cycle.census.old_bytes / 2 + cycle.roots.unvisited_bytes / 16 + LEAST_GROWTH,
        );
        grant(base, growth);
        let is_building = reason == Reason::Growth
            && !fruitful
            && work >= 2 * LARGE_HEAP
            && !inherited::is_set_apart()
            && building::explains(grown);
        if is_building {
            let longer = usual_growth(work).saturating_mul(BUILDING_BACKOFF);
            let longer = longer.min(growth.saturating_add(MOST_BUILDING_GROWTH));
            TRIGGER.raise_to(base.saturating_add(longer.min(most_growth / 2)));
        }
        building::after_collection(fruitful);
    }

    /// Trying again soon would only cost time.
    pub fn after_skip(&mut self) {
        let base = footprint::in_use();
        TURNOVER_DELAY.set((TURNOVER_DELAY.get() * 4).min(MOST_DELAY));
        grant(base, LEAST_GROWTH.max(base / 2));
    }

    fn growth_for(&self, work: usize, frees: bool) -> usize {
        let usual = usual_growth(work);
        let backed_off = usual.saturating_mul(1 << self.fruitless_in_a_row.min(4));
        let bound = usual.saturating_mul(if frees { MOST_BACKOFF } else { 1 });
        // Workers are many, and each would take that much.
        if inherited::is_set_apart() {
            usual
        } else {
            backed_off.min(bound.max(BACKED_OFF_GROWTH))
        }
    }
}

fn usual_growth(work: usize) -> usize {
    (work / 100)
        .saturating_mul(config::get().growth_percent)
        .saturating_add(LEAST_GROWTH)
}

/// What a collection cost, in bytes of heap that take as long to mark.
fn work_of(cycle: &Cycle, base: usize) -> usize {
    let Cycle { roots, census, .. } = cycle;
    let rare_bytes = cycle.spared_bytes.saturating_sub(cycle.protected_bytes);
    let traced = base.saturating_sub(
        cycle.untouched_bytes + rare_bytes + census.old_bytes + cycle.spilled_bytes,
    );
    // Roots are scanned in order, several times faster than the heap is traced. Each of many
    // workers pays for its own growth, but not for what it shares, so there they count for less.
    // So do zeros: with huge pages always on, the kernel has made most of them, not the program.
    let divisor = if inherited::is_set_apart() { 8 } else { 2 };
    let scanned =
        (roots.bytes - roots.blank_bytes + census.old_bytes) / divisor + roots.blank_bytes / 8;
    let empty_slots = census.block_bytes.saturating_sub(census.allocated_bytes);
    traced
        + scanned
        + empty_slots / GRANULE
        + roots.mappings * MAPPING_COST
        + roots.descriptors * DESCRIPTOR_COST
        + (roots.threads - 1) * THREAD_COST
}

fn grant(base: usize, growth: usize) {
    BASE.set(base);
    LARGE_BASE.set(footprint::large_bytes().min(base));
    TRIGGER.set(base.saturating_add(growth));
    WARY_TRIGGER.set(TRIGGER.get());
    ALLOCATED.set(0);
    MOST_IN_USE.set(base);
    SINCE.set(clock::roughly_now() as usize);
    LIMIT_SEEN.set(slack::limit());
}
