//! The tracked blocks of this process, and what becomes of them.

use super::format::{Mode, counters, header};
use super::ledger;
use super::sampler::Sampler;
use super::schedule::Schedule;
use super::sites::{SiteId, Sites, Stack};
use crate::base::Address;
use crate::heap;
use crate::os::{Map, clock, process, tls};
use crate::unwind::Module;

/// How many blocks a tracked one stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weight {
    One,
    /// As follows from the gap that this block has used up.
    OfSample,
}

#[derive(Clone, Copy, Default)]
struct Tracked {
    size: usize,
    site: SiteId,
    weight: u32,
    /// The process that allocated it, by its depth in the tree of forks.
    generation: u32,
    is_lost: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Judged,
    /// Counted in the ledger as waiting for a last marking.
    Unfinished,
    Exiting,
}

/// A block to insert, or with `None` one to remove.
type Change = (Address, Option<Tracked>);

pub struct Tracker {
    mode: Mode,
    blocks: Map<Tracked>,
    /// A ring of changes that `blocks` does not have yet.
    changes: [Change; 4],
    oldest: usize,
    waiting: usize,
    sites: Sites,
    sampler: Sampler,
    pub schedule: Schedule,
    generation: u32,
    progress: Progress,
}

impl Tracker {
    pub const fn new() -> Self {
        Self {
            mode: Mode::Exact,
            blocks: Map::new(),
            changes: [(Address::NULL, None); 4],
            oldest: 0,
            waiting: 0,
            sites: Sites::new(),
            sampler: Sampler::new(),
            schedule: Schedule::new(),
            generation: 0,
            progress: Progress::Judged,
        }
    }

    pub fn start(&mut self, mode: Mode) {
        self.mode = mode;
        self.begin_process();
        ledger::add(header::STARTS, 1);
        // Their files may be out of reach by the time that they allocate.
        Module::all().for_each(|module| _ = self.sites.module(&module));
    }

    /// The parent counts the blocks that a child inherits.
    pub fn disown(&mut self) {
        self.generation += 1;
        self.begin_process();
    }

    fn begin_process(&mut self) {
        self.progress = Progress::Judged;
        self.sampler.seed(process::random() as u64);
        self.schedule.start(self.mode == Mode::Check);
    }

    /// Sets this thread's way to its next sample.
    pub fn draw_gap(&mut self) {
        let gap = self.sampler.next_gap();
        tls::SAMPLE_GAP.set(gap.bytes);
        tls::SAMPLE_MEAN.set(gap.mean);
        if gap.mean > 0 && ledger::get(header::SAMPLED) == 0 {
            ledger::add(header::SAMPLED, 1);
        }
    }

    /// Tells whether it is time for a marking.
    pub fn insert(&mut self, start: Address, size: usize, stack: &Stack, weight: Weight) -> bool {
        let now = if self.mode == Mode::Exact {
            clock::roughly_now()
        } else {
            clock::now()
        };
        let mut block = Tracked {
            size,
            weight: 1,
            generation: self.generation,
            ..Tracked::default()
        };
        if self.mode == Mode::Sample && weight == Weight::OfSample {
            block.weight = self.sampler.weight(size, tls::SAMPLE_MEAN.get());
            self.sampler.pace(now);
            self.draw_gap();
        }
        match self.sites.intern(stack) {
            Ok(site) => self.put_off(start, Some(Tracked { site, ..block })),
            Err(_) => ledger::add(header::SAMPLED, 1),
        }
        if self.progress == Progress::Judged {
            self.progress = Progress::Unfinished;
            ledger::add(header::UNFINISHED, 1);
        }
        self.schedule.is_due(now, false)
    }

    pub fn resize(&mut self, start: Address, size: usize) {
        self.catch_up();
        if let Some(block) = self.blocks.get_mut(start.0) {
            Self::note_use(block, &mut self.sites, self.generation);
            block.size = size;
        }
    }

    /// Tells whether it is time for a marking.
    pub fn remove(&mut self, start: Address) -> bool {
        if self.mode != Mode::Check {
            self.put_off(start, None);
            return false;
        }
        self.catch_up();
        let site = self.apply((start, None));
        site.is_some_and(|site| {
            self.schedule
                .is_due(clock::now(), self.sites.is_first_free(site))
        })
    }

    /// Most of the cost of tracking would be cache misses in `blocks`, so a change waits its turn
    /// while its part of the table is fetched.
    fn put_off(&mut self, start: Address, block: Option<Tracked>) {
        self.blocks.prefetch(start.0);
        if self.waiting == self.changes.len() {
            self.apply_oldest();
        }
        self.changes[(self.oldest + self.waiting) % self.changes.len()] = (start, block);
        self.waiting += 1;
    }

    fn apply_oldest(&mut self) {
        self.apply(self.changes[self.oldest]);
        self.oldest = (self.oldest + 1) % self.changes.len();
        self.waiting -= 1;
    }

    fn catch_up(&mut self) {
        (0..self.waiting).for_each(|_| self.apply_oldest());
    }

    /// Returns the site of a block that it removes.
    fn apply(&mut self, (start, block): Change) -> Option<SiteId> {
        let Some(block) = block else {
            let mut block = self.blocks.remove(start.0)?;
            Self::note_use(&mut block, &mut self.sites, self.generation);
            return Some(block.site);
        };
        match self.blocks.entry(start.0) {
            Ok(entry) => *entry = block,
            Err(_) => ledger::add(header::SAMPLED, 1),
        }
        None
    }

    /// The program has shown that it can reach the block.
    fn note_use(block: &mut Tracked, sites: &mut Sites, generation: u32) {
        if core::mem::take(&mut block.is_lost) {
            block.count(sites, counters::HIDDEN, 1);
            if block.generation == generation {
                block.count(sites, counters::LOST, -1);
            }
        }
    }

    pub fn judge(&mut self, is_dry_run: bool) {
        self.catch_up();
        for (start, block) in self.blocks.iter_mut().filter(|(_, block)| !block.is_lost) {
            let object = heap::Object::containing(Address(start));
            block.is_lost = object.is_some_and(|object| object.state.get().is_condemned());
            if block.is_lost && block.generation == self.generation {
                block.count(&mut self.sites, counters::LOST, 1);
            }
        }
        if !is_dry_run {
            self.blocks.retain(|_, block| !block.is_lost);
        }
        ledger::add(header::MARKINGS, 1);
    }

    pub fn is_unfinished(&self) -> bool {
        self.progress == Progress::Unfinished
    }

    /// An `exec` may fail and the program go on, but what exit handlers allocate no longer counts.
    pub fn finish(&mut self, is_final: bool) {
        if self.is_unfinished() {
            self.progress = if is_final {
                Progress::Exiting
            } else {
                Progress::Judged
            };
            ledger::add(header::UNFINISHED, -1);
        }
    }
}

impl Tracked {
    fn count(&self, sites: &mut Sites, tally: usize, sign: i64) {
        let blocks = sign * i64::from(self.weight);
        sites.count(self.site, tally, blocks, blocks * self.size as i64);
    }
}
