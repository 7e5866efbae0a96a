//! Spilling: keeping cold memory in files, at the addresses that it has.
//!
//! A collection chooses cold chunks. After its pause they are written to a new file, with their
//! state bytes, and synced. A short pause then puts a private mapping of that file in their place.
//! The kernel evicts what is not read, and a write makes one page the process's own again.
//!
//! Invariant: in a spilled chunk, a page is either the process's own, or is as it was when the
//! chunk was replaced; and every object that it then pointed to is tenured or remembered. So a
//! collection scans only the own pages, and loses nothing. It holds because:
//!
//! - A chunk is compared with the file and replaced in one pause, and pages that differ are copied
//!   over. Whatever could write to it during a pause rules it out: a stopped thread's handler, a
//!   device, a request in the kernel.
//! - A file is never written again, and only its mappings keep it. A forked child therefore sees
//!   what its parent saw, and the kernel frees the file when no process has a use for it.
//! - Nothing discards or moves the pages of a spilled chunk, which would bring the file's bytes
//!   back or put them where they are not scanned. Free spans there are stranded, and a call of the
//!   program's that changes pages first brings their chunks back and bars them.
//!
//! All of it runs under the collector's lock, so a program that leaks faster than the disk can
//! write is slowed down to that speed.

mod batch;
mod choose;
mod files;
mod obstacles;
mod recall;
mod refusal;
mod remembered;
mod replace;
mod store;
mod warmth;
mod writer;

use super::locks;
use super::pacing::{self, Pacer, Reason};
use crate::base::relaxed::Word;
use crate::base::{Extent, MIB};
use crate::heap::spilled::{self, BARRED, CHOSEN, CHUNK_BYTES};
use crate::heap::{self, bars, footprint, inherited, slack, tenure};
use crate::mark::Marker;
use crate::os::maps::Mapping;
use crate::os::{HUGE_PAGE, Table, clock};
use crate::stats::{self, Spill};
use crate::world::{PATIENCE, Stopped, World};
use crate::{config, profile, roots};
use batch::Batch;
use core::mem::take;
use files::Files;
use recall::Gaps;
pub use recall::{Effect, for_call as recall_for_call};
use refusal::Refusal;
use remembered::Remembered;

/// A smaller heap is not worth a file.
const LEAST_HEAP: usize = 16 * MIB;
/// The least growth between two rounds, and the most that one pause replaces.
const STEP: usize = 8 * MIB;
const LARGEST_FILE: usize = 64 * MIB;

/// When a round last brought chunks back, or zero.
static LAST_RECALL: Word = Word::new(0);

/// Whether a round is getting on, so that waiting for its end is safe. Between its pauses it may
/// wait for a lock that the caller holds, so there only recent progress counts.
pub fn is_at_work() -> bool {
    let last = LAST_RECALL.get() as u64;
    writer::is_at_work() || last != 0 && clock::now().saturating_sub(last) < clock::SECOND
}

/// Turns spilling on, if it is asked for and the directory will do. Called once.
pub fn start() {
    if let Some(directory) = config::get().spill {
        match store::open(directory) {
            Ok(()) => spilled::enable(),
            Err(refusal) => refusal.warn(directory),
        }
    }
}

fn growth_between_rounds() -> usize {
    let spilled: usize = tenure::spilled_bytes().iter().sum();
    // Files grow with the total, so that their mappings stay few.
    STEP.max(pacing::in_memory() / 4)
        .max((spilled / 256).min(LARGEST_FILE))
}

pub struct Spiller {
    /// The chunks for this round, in address order.
    chosen: Table<Extent>,
    files: Files,
    remembered: Remembered,
    refusal: Option<Refusal>,
    /// Set if this round is to bring back what has been rewritten.
    recall: Option<Gaps>,
    /// Set if this round is to look for bars that have lost their reason.
    reviews_bars: bool,
    /// The last round found no room for a file.
    lacks_room: bool,
    /// Rounds that failed one after the other, and how many to leave out before the next try.
    failures: u32,
    resting: usize,
    most_in_use: usize,
    /// The least that was in use since the last round.
    base: usize,
    /// This collection has no round.
    is_early: bool,
    /// Rounds since one spilled a fair part of the growth.
    idle_rounds: u32,
}

impl Spiller {
    pub const fn new() -> Self {
        Self {
            chosen: Table::new(),
            files: Files::new(),
            remembered: Remembered::new(),
            refusal: None,
            recall: None,
            reviews_bars: false,
            lacks_room: false,
            failures: 0,
            resting: 0,
            most_in_use: 0,
            base: 0,
            is_early: false,
            idle_rounds: 0,
        }
    }

    /// Marks what the unread pages point to.
    pub fn keep_remembered(&mut self, marker: &mut Marker) {
        self.remembered.keep(marker);
    }

    /// Gives up the chunks that were freed, and chooses new ones. Ends a collection's pause.
    pub fn plan(
        &mut self,
        world: &Stopped,
        mappings: &[Mapping],
        pacer: &mut Pacer,
        reason: Reason,
    ) {
        bars::doubt(heap::extent());
        obstacles::note_survey(world, mappings);
        if spilled::is_any() && !obstacles::may_be_pinned() {
            if matches!(reason, Reason::OutOfMemory { recalls: true, .. })
                && pacer.can_recall_spilled()
            {
                recall::all(world);
            }
            let mut gaps = Gaps::new(mappings.len());
            recall::freed(world, &mut gaps);
            // Writing the rest of a sparse file anew takes the very room that it would make.
            if self.lacks_room
                && !pacer.is_near_limit()
                && let Some(file) = self.files.sparsest()
                && recall::file(world, file, &mut gaps)
            {
                self.resting = 0;
            }
        }
        self.after_recall();
        self.files.recount();

        let (is_eager, in_use) = (config::get().spill_eagerly, footprint::in_use());
        // Reports come by the clock. To count them would turn short-lived blocks cold, and so tenure
        // a leak that can be reclaimed. Yet they put off all other collections, so some must count.
        self.base = self.base.min(in_use);
        self.is_early = reason == Reason::Report
            && in_use < self.base + growth_between_rounds()
            && !is_eager
            && !pacer.is_near_limit();
        if self.is_early {
            return;
        }
        self.base = in_use;
        let is_growing = in_use > self.most_in_use + MIB;
        if is_growing || in_use < self.most_in_use / 2 {
            self.most_in_use = in_use;
        }
        self.resting = self.resting.saturating_sub(1);
        let is_worth_it = is_eager || in_use >= LEAST_HEAP || spilled::is_any();
        let is_urgent = matches!(reason, Reason::OutOfMemory { .. });
        // A service that is only being sampled still needs its bound.
        let is_only_observed = profile::is_tracing() && profile::is_dry_run();
        if is_worth_it && !is_urgent && self.resting == 0 && !is_only_observed {
            let wanted = choose::Wanted {
                is_eager,
                // A program that holds steady has what it needs, and should pay nothing.
                cold: is_eager || is_growing || pacer.is_near_limit(),
                mappings: mappings.len(),
            };
            if wanted.cold || spilled::is_any() {
                warmth::find_own_pages();
            }
            choose::chunks(wanted, &self.files, &mut self.chosen);
            self.refusal = obstacles::in_process(mappings).err();
            // A forked child shares most of its own pages with its parent, which a copy would end.
            let may_recall = self.refusal.is_none() && !inherited::is_set_apart();
            let may_recall = may_recall && recall::is_any_rewritten(world);
            self.recall = may_recall.then(|| Gaps::new(mappings.len()));
            self.reviews_bars = wanted.cold && self.refusal.is_none();
        }
    }

    /// Spills what was chosen, and brings back what is in use. The world runs, and no handler may
    /// run in this thread.
    pub fn carry_out(&mut self, world: &mut World) {
        let (started, mut spill) = (clock::now(), Spill::default());
        if !self.chosen.is_empty() {
            let outcome = self
                .refusal
                .map_or_else(|| self.spill(world, &mut spill), Err);
            self.failures = outcome.map_or(self.failures + 1, |()| 0);
            self.lacks_room = outcome.is_err_and(Refusal::is_lack_of_room);
            if let Err(refusal) = outcome {
                self.resting = 1 << self.failures.min(4);
                refusal.warn(store::directory().as_bytes());
            }
            let records = self.chosen.iter().flat_map(|&chunk| spilled::chunks(chunk));
            records.for_each(|(_, record)| record.clear(CHOSEN));
            self.chosen.clear();
        }
        let has_doubts = take(&mut self.reviews_bars) && bars::is_any_doubted(heap::extent());
        let recall = self.recall.take();
        // New pages would lack a lock or advice that an inline call has put on the old ones.
        if (has_doubts || recall.is_some())
            && let Some(Ok(())) = writer::run(obstacles::review_bars, || stop(world), &mut spill)
            && let Some(gaps) = recall
        {
            self.recall_rewritten(world, gaps, &mut spill);
            LAST_RECALL.set(0);
        }
        self.files.release_unused();
        spill.file_bytes = self.files.bytes();
        spill.total_ns = (clock::now() - started) as usize;
        stats::note_spill(&spill);
        pacing::put_off_tidying();
        self.pace(spill.moved_bytes);
    }

    /// While cold memory keeps coming, rounds follow each other closely, which keeps memory level.
    fn pace(&mut self, moved_bytes: usize) {
        let growth = growth_between_rounds();
        let is_idle = !self.is_early && pacing::in_memory() >= LEAST_HEAP;
        self.idle_rounds = match moved_bytes >= growth / 4 {
            true => 0,
            false => self.idle_rounds + u32::from(is_idle),
        };
        if self.failures == 0 && self.idle_rounds < 4 {
            pacing::collect_within(growth);
        }
    }

    fn spill(&mut self, world: &mut World, spill: &mut Spill) -> Result<(), Refusal> {
        let mut rest = &self.chosen[..];
        self.files.release_unused();
        while !rest.is_empty() {
            // While it is on its way, a file is mapped twice over.
            let most = (LARGEST_FILE.min(slack::limit() / 128) / CHUNK_BYTES).clamp(1, rest.len());
            let count = batch::fitting(&rest[..most], self.files.room());
            let chunks = rest.split_off(..count).filter(|it| !it.is_empty());
            let chunks = chunks.ok_or(Refusal::Full)?;
            let Some(written) = writer::run(|| Batch::write(chunks), || stop(world), spill) else {
                return Ok(());
            };
            let Some(mut batch) = written? else {
                continue;
            };
            let file = self.files.add(&mut batch)?;
            while let Some(part) = batch.next_part(STEP / CHUNK_BYTES)? {
                let paused = clock::now();
                let Some(stopped) = stop(world) else {
                    return Ok(());
                };
                let outcome = replace::all(&stopped, part, file, &mut self.remembered);
                drop(stopped);
                spill.note_pause((clock::now() - paused) as usize);
                self.remembered.compact();
                spill.moved_bytes += outcome?;
            }
            self.files.release_unused();
        }
        Ok(())
    }

    fn recall_rewritten(&mut self, world: &mut World, mut gaps: Gaps, spill: &mut Spill) {
        for step in heap::extent().widen_to(HUGE_PAGE).pieces(STEP) {
            let mut chunks = spilled::chunks(step.intersect(heap::extent()));
            if chunks.any(|(_, record)| warmth::is_rewritten(record) && !record.is(BARRED)) {
                let paused = clock::now();
                let Some(stopped) = stop(world) else {
                    return;
                };
                recall::rewritten(&stopped, step, &mut gaps);
                self.after_recall();
                LAST_RECALL.set(clock::now() as usize);
                drop(stopped);
                spill.note_pause((clock::now() - paused) as usize);
            }
        }
    }

    /// Puts what has come back to use. The world must be stopped.
    fn after_recall(&mut self) {
        tenure::sort_free_spans();
        // Not left to the next collection, which may be the last before `malloc` fails.
        if !spilled::is_any() {
            tenure::revoke_all();
            self.remembered.clear();
        }
    }
}

/// Stops the world with no thread inside the allocator, unless the kernel may now hold pages.
fn stop(world: &mut World) -> Option<Stopped<'_>> {
    roots::forecast().ok()?;
    let stopped = locks::with_all(|| world.stop(PATIENCE[1])).ok()?;
    (roots::forecast().is_ok() && !obstacles::is_pinned_now(&stopped)).then_some(stopped)
}
