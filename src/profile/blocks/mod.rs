//! The tracked blocks of this process, as they come and go.

mod judging;

use super::growth::{Growth, Moment};
use super::ledger;
use super::outside::Outside;
use super::sampler::Sampler;
use super::sites::{SiteId, Sites, Stack};
use super::tracked::{Fate, Tracked};
use super::tripwires::Tripwires;
use crate::arch::cpu;
use crate::base::Address;
use crate::heap::Object;
use crate::heap::state::Flags;
use crate::os::{Map, clock, fork, process, tls};
use crate::pace::Schedule;
use crate::unwind::Module;
use cgc_abi::ledger::{Mode, Quantity, header, topic};

/// How many blocks a tracked one stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weight {
    One,
    /// As follows from the gap that this block has used up.
    OfSample,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    WithProcess,
    /// By `cgc leaks --pid`, and no marking has followed yet.
    Attaching,
    Attached,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Judged,
    /// Counted in the ledger as waiting for a last marking.
    Unfinished,
    Exiting,
}

/// A block to insert, or with `None` one to remove, and when that happened.
type Change = (Address, Option<Tracked>, Moment);

pub struct Tracker {
    mode: Mode,
    start: Start,
    blocks: Map<Tracked>,
    /// A ring of changes that `blocks` does not have yet.
    changes: [Change; 4],
    oldest: usize,
    waiting: usize,
    sites: Sites,
    sampler: Sampler,
    tripwires: Tripwires,
    growth: Growth,
    outside: Outside,
    /// The process whose histories `growth` writes, or 0.
    owner: usize,
    pub schedule: Schedule,
    generation: u16,
    progress: Progress,
    /// The process that has counted itself as unfinished. A child of a bare `fork` has not.
    counted: i32,
    /// The next marking is a last one.
    is_ending: bool,
}

impl Tracker {
    pub const fn new() -> Self {
        Self {
            mode: Mode::Exact,
            start: Start::WithProcess,
            blocks: Map::new(),
            changes: [(Address::NULL, None, 0); 4],
            oldest: 0,
            waiting: 0,
            sites: Sites::new(),
            sampler: Sampler::new(),
            tripwires: Tripwires::new(),
            growth: Growth::new(),
            outside: Outside::NONE,
            owner: 0,
            schedule: Schedule::new(),
            generation: 0,
            progress: Progress::Judged,
            counted: 0,
            is_ending: false,
        }
    }

    pub fn start(&mut self, mode: Mode, start: Start) {
        (self.mode, self.start) = (mode, start);
        self.begin_process();
        ledger::add(header::STARTS, 1);
        ledger::Note::new(topic::COUNTS_ALL, b"").add(1);
    }

    /// Their files may be out of reach by the time that they allocate. Only for start-up, when no
    /// thread can unload one meanwhile.
    pub fn publish_modules(&mut self) {
        Module::all().for_each(|module| _ = self.sites.module(&module));
    }

    /// The parent counts the blocks that a child inherits.
    pub fn disown(&mut self) {
        self.generation = self.generation.wrapping_add(1);
        self.begin_process();
    }

    fn begin_process(&mut self) {
        self.progress = Progress::Judged;
        self.sampler.seed(process::random() as u64);
        self.schedule.start(clock::now(), self.mode == Mode::Check);
        match self.mode {
            Mode::Check => self.outside.start(),
            _ => self.start_growth(),
        }
    }

    fn start_growth(&mut self) {
        self.owner = fork::owner();
        self.growth.start();
    }

    /// No handler runs for a bare `fork`, whose child would go on writing its parent's histories.
    #[inline]
    fn notice_bare_fork(&mut self) {
        if self.owner != 0 && self.owner != fork::owner() {
            self.generation = self.generation.wrapping_add(1);
            self.start_growth();
        }
    }

    /// Brings the histories' clock up to `now`.
    #[inline]
    fn tick(&mut self, now: u64) {
        self.notice_bare_fork();
        if self.growth.is_turning(now) {
            self.catch_up();
            self.growth.turn(&mut self.sites);
        }
    }

    /// For memory outside the heap. `note` is also given the site of `stack`.
    pub fn with_growth(
        &mut self,
        stack: Option<&Stack>,
        note: impl FnOnce(&mut Growth, &mut Sites, Option<SiteId>),
    ) {
        self.notice_bare_fork();
        // Catching up here would leave addresses on the stack.
        if self.growth.is_turning(clock::now()) {
            self.growth.turn(&mut self.sites);
        }
        let site = stack.and_then(|stack| self.sites.intern(stack).ok());
        note(&mut self.growth, &mut self.sites, site);
    }

    /// Sets this thread's way to its next sample.
    pub fn draw_gap(&mut self) {
        let gap = cpu::with_default_floats(|| self.sampler.next_gap());
        tls::SAMPLE_GAP.set(gap.bytes);
        tls::SAMPLE_MEAN.set(gap.mean);
        if gap.mean > 0 {
            note_estimate();
        }
    }

    /// Takes a sample, and tells how many blocks it stands for.
    fn weigh(&mut self, size: usize, site: Option<SiteId>, now: u64, is_dry_run: bool) -> u32 {
        let site_bytes = site.map_or(0, |it| self.growth.tracked_bytes(it, is_dry_run));
        let weight = cpu::with_default_floats(|| {
            let weight = self.sampler.weight(size, tls::SAMPLE_MEAN.get());
            self.sampler.pace(now);
            (self.sampler).thin(weight, size, site_bytes, self.blocks.len())
        });
        if weight != 1 {
            note_estimate();
        }
        self.draw_gap();
        weight
    }

    /// Tells whether it is time for a marking. A new block may be exchanged for another.
    pub fn insert(
        &mut self,
        object: &mut Object,
        size: usize,
        stack: &Stack,
        weight: Weight,
        is_dry_run: bool,
    ) -> bool {
        let now = if self.mode == Mode::Exact {
            clock::roughly_now()
        } else {
            clock::now()
        };
        self.tick(now);
        // A resized block leaves and returns at one moment, or its history would dip between the two.
        let was_due = object.flags().has(Flags::TRACKED) && self.forget(object.extent.start);
        let mut block = Tracked {
            size,
            rounding: rounding(*object, size),
            born: self.growth.now(),
            weight: 1,
            generation: self.generation,
            ..Tracked::default()
        };
        let site = self.sites.intern(stack);
        if self.mode == Mode::Sample && weight == Weight::OfSample {
            block.weight = self.weigh(size, site.ok(), now, is_dry_run);
        }
        match site {
            Ok(_) if block.weight == 0 => {}
            Ok(site) => {
                if self.mode == Mode::Check && weight == Weight::OfSample {
                    let (by_stack, by_near_calls) = self.sites.count_allocation(site, stack);
                    if (by_stack || by_near_calls)
                        && let Some(apart) = self.tripwires.add(*object, by_near_calls)
                    {
                        (*object, block.has_tripwire) = (apart, true);
                    }
                }
                object.add_flags(Flags::TRACKED);
                if self.mode != Mode::Check {
                    self.growth.note_origin(*object, site);
                }
                self.put_off(object.extent.start, Some(Tracked { site, ..block }));
            }
            Err(_) => note_estimate(),
        }
        if self.progress == Progress::Judged {
            (self.progress, self.counted) = (Progress::Unfinished, process::id());
            ledger::add(header::UNFINISHED, 1);
        }
        self.schedule.is_due(now, false)
            || self.schedule.allows_extra_turn(now) && self.growth.asks_for_marking()
            || was_due
    }

    pub fn resize(&mut self, start: Address, size: usize) {
        self.catch_up();
        if let Some(block) = self.blocks.get_mut(start.0) {
            let old = *block;
            block.note_use(None, &mut self.sites, self.generation);
            block.fate = Fate::Reached;
            block.size = size;
            block.rounding = Object::containing(start).map_or(0, |it| rounding(it, size));
            let new = *block;
            self.note_history(&old, self.growth.now(), -1);
            self.note_history(&new, self.growth.now(), 1);
        }
    }

    /// Tells whether it is time for a marking.
    pub fn remove(&mut self, start: Address) -> bool {
        if self.mode != Mode::Check {
            self.tick(clock::roughly_now());
        }
        self.forget(start)
    }

    /// As [`Self::remove`], at the histories' present moment.
    fn forget(&mut self, start: Address) -> bool {
        if self.mode != Mode::Check {
            self.put_off(start, None);
            return false;
        }
        self.catch_up();
        let site = self.apply((start, None, self.growth.now()));
        site.is_some_and(|site| {
            self.schedule
                .is_due(clock::now(), self.sites.is_first_free(site))
        })
    }

    /// Most of the cost of tracking would be cache misses in `blocks`, so a change waits its turn
    /// while its part of the table is fetched.
    fn put_off(&mut self, start: Address, block: Option<Tracked>) {
        for place in self.blocks.places_of(start.0) {
            cpu::prefetch(place);
        }
        if self.waiting == self.changes.len() {
            self.apply_oldest();
        }
        self.changes[(self.oldest + self.waiting) % self.changes.len()] =
            (start, block, self.growth.now());
        self.waiting += 1;
    }

    fn apply_oldest(&mut self) {
        self.apply(self.changes[self.oldest]);
        self.oldest = (self.oldest + 1) % self.changes.len();
        self.waiting -= 1;
    }

    fn catch_up(&mut self) {
        self.notice_bare_fork();
        (0..self.waiting).for_each(|_| self.apply_oldest());
    }

    /// Returns the site of a block that it removes.
    fn apply(&mut self, (start, block, when): Change) -> Option<SiteId> {
        let Some(block) = block else {
            let mut block = self.blocks.remove(start.0)?;
            self.note_history(&block, when, -1);
            block.note_use(None, &mut self.sites, self.generation);
            if block.has_tripwire {
                self.tripwires.remove(start);
            }
            return Some(block.site);
        };
        match self.blocks.entry(start.0) {
            Ok(entry) => {
                *entry = block;
                self.outside.most_blocks = self.outside.most_blocks.max(self.blocks.len());
                self.note_history(&block, block.born, 1);
            }
            Err(_) => note_estimate(),
        }
        None
    }

    /// Adds a block to its site's history, or takes it away.
    #[inline]
    fn note_history(&mut self, block: &Tracked, when: Moment, sign: i64) {
        if self.mode != Mode::Check && block.generation == self.generation {
            let (quantity, when) = match block.is_lost() {
                true => (Quantity::Lost, block.born),
                false => (Quantity::Held, when),
            };
            self.growth
                .count(&mut self.sites, block.sample(), quantity, when, sign);
        }
    }
}

/// The spare room of a large block is mostly untouched.
fn rounding(object: Object, size: usize) -> u16 {
    let spare = object.extent.len().saturating_sub(size);
    if object.is_large() { 0 } else { spare as u16 }
}

fn note_estimate() {
    if ledger::get(header::SAMPLED) == 0 {
        ledger::add(header::SAMPLED, 1);
    }
}
