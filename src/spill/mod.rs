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
//! - Nothing discards or moves the pages that are in use in a spilled chunk, which would bring the file's
//!   bytes back or put them where they are not scanned. Free spans there are stranded, and a call of the
//!   program's that changes pages first brings their chunks back and marks them as altered.
//! - Only a [`Review`] reclaims what is tenured or remembered, and it reads every page that it reaches.
//! - No chunk changes its backing while a marker runs beside the program. A round waits for the end of
//!   the cycle, and a call of the program's interrupts it.
//!
//! All of it runs under the collector's lock, so a program that leaks faster than the disk can
//! write is slowed down to that speed.

mod batch;
mod choose;
mod chunk;
mod deferred;
mod files;
mod obstacles;
mod recall;
mod refusal;
mod remembered;
mod replace;
mod review;
mod store;
mod warmth;
mod writer;

use crate::base::relaxed::Word;
use crate::base::{Extent, MIB, Stopped};
use crate::config;
use crate::heap::chunks::{self, CHUNK_BYTES};
use crate::heap::{self, address_space, altered, occupancy, old};
use crate::os::{HUGE_PAGE, Table, clock};
use crate::pace::{Round, Scope};
use crate::roots::{self, Roots};
use crate::stats::{self, SpillRound};
use crate::world::{Pause, Place, World};
use batch::Batch;
use chunk::Chunk;
use core::mem::take;
use files::Files;
use recall::Gaps;
pub use recall::{Effect, for_call as recall_for_call};
use refusal::Refusal;
use remembered::REMEMBERED;
pub use remembered::{forget_remembered, keep_remembered};
pub use review::{Review, all_are_plain};

/// The most that one pause replaces.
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
            Ok(()) => chunks::enable(),
            Err(refusal) => refusal.warn(directory),
        }
    }
}

pub struct Spiller {
    /// The chunks for this round, in address order.
    chosen: Table<Extent>,
    files: Files,
    refusal: Option<Refusal>,
    /// Set if this round is to bring back what has been rewritten.
    recall: Option<Gaps>,
    /// Set if this round is to look for chunks that are no longer altered.
    rechecks: bool,
    /// The last round found no room for a file.
    lacks_room: bool,
}

impl Spiller {
    pub const fn new() -> Self {
        Self {
            chosen: Table::new(),
            files: Files::new(),
            refusal: None,
            recall: None,
            rechecks: false,
            lacks_room: false,
        }
    }

    /// After a collection, gives up the chunks that were freed, or with `recalls_all` every one. Tells
    /// whether it has made room for a file.
    pub fn tidy(&mut self, roots: &Roots, recalls_all: bool, is_near_limit: bool) -> bool {
        let (pause, mut has_made_room) = (roots.pause, false);
        altered::start_recheck(pause);
        obstacles::note_survey(pause, roots.mappings);
        if chunks::any_is_file_backed() && !obstacles::may_be_pinned() {
            if recalls_all {
                recall::each(pause, Chunk::all(), &mut Gaps::new(0));
            }
            let mut gaps = Gaps::new(roots.mappings.len());
            recall::freed(pause, &mut gaps);
            // Writing the rest of a sparse file anew takes the very room that it would make.
            if self.lacks_room
                && !is_near_limit
                && let Some(file) = self.files.sparsest()
            {
                has_made_room = recall::each(
                    pause,
                    Chunk::all().filter(|it| it.file.get() == file),
                    &mut gaps,
                );
            }
        }
        self.after_recall(pause);
        self.files.recount();
        has_made_room
    }

    /// Chooses what the next round is to do. Ends a collection's pause.
    pub fn choose(&mut self, roots: &Roots, scope: Scope) {
        let (pause, mappings) = (roots.pause, roots.mappings);
        if Chunk::cover_heap(pause).is_err() {
            return;
        }
        if scope == Scope::Cold || chunks::any_is_file_backed() {
            warmth::find_own_pages(pause);
        }
        choose::chunks(pause, scope, mappings.len(), &self.files, &mut self.chosen);
        self.refusal = obstacles::in_process(mappings).err();
        // A forked child shares most of its own pages with its parent, which a copy would end.
        let may_recall = self.refusal.is_none() && old::parent().is_none();
        let may_recall = may_recall && Chunk::all().any(|it| recall::is_due(pause, it));
        self.recall = may_recall.then(|| Gaps::new(mappings.len()));
        self.rechecks = scope == Scope::Cold && self.refusal.is_none();
    }

    /// Spills what was chosen, and brings back what is in use. The world runs, and no handler may
    /// run in this thread.
    pub fn carry_out(&mut self, world: &mut World) -> Round {
        let (started, mut spill, mut round) = (clock::now(), SpillRound::default(), Round::Empty);
        if !self.chosen.is_empty() {
            let outcome = self
                .refusal
                .map_or_else(|| self.spill(world, &mut spill), Err);
            self.lacks_room = outcome.is_err_and(Refusal::is_lack_of_room);
            round = Round::Done(spill.moved_bytes);
            if let Err(refusal) = outcome {
                round = Round::Failed(spill.moved_bytes);
                refusal.warn(store::directory().as_bytes());
            }
            self.chosen
                .iter()
                .flat_map(|&it| Chunk::within(it))
                .for_each(|it| it.set_chosen(false));
            self.chosen.clear();
        }
        let rechecks = take(&mut self.rechecks) && altered::awaits_recheck();
        let recall = self.recall.take();
        // New pages would lack a lock or advice that an inline call has put on the old ones.
        if (rechecks || recall.is_some())
            && let Some(Ok(())) =
                writer::run(obstacles::recheck_altered, || stop(world), &mut spill)
            && let Some(gaps) = recall
        {
            self.recall_rewritten(world, gaps, &mut spill);
            LAST_RECALL.set(0);
        }
        self.files.release_unused();
        spill.file_bytes = self.files.bytes();
        spill.total_ns = (clock::now() - started) as usize;
        stats::note_spill(&spill);
        round
    }

    fn spill(&mut self, world: &mut World, spill: &mut SpillRound) -> Result<(), Refusal> {
        let mut rest = &self.chosen[..];
        self.files.release_unused();
        while !rest.is_empty() {
            // While it is on its way, a file is mapped twice over.
            let most =
                (LARGEST_FILE.min(address_space::limit() / 128) / CHUNK_BYTES).clamp(1, rest.len());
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
                let Some(pause) = stop(world) else {
                    return Ok(());
                };
                let outcome = replace::all(&pause, part, file, &mut REMEMBERED.lock());
                spill.note_pause(pause.length());
                drop(pause);
                REMEMBERED.lock().compact();
                spill.moved_bytes += outcome?;
            }
            self.files.release_unused();
        }
        Ok(())
    }

    fn recall_rewritten(&mut self, world: &mut World, mut gaps: Gaps, spill: &mut SpillRound) {
        for step in heap::extent().widen_to(HUGE_PAGE).pieces(STEP) {
            let mut chunks = Chunk::within(step.intersect(heap::extent()));
            if chunks.any(|it| warmth::is_rewritten(it) && !it.is_altered()) {
                let Some(pause) = stop(world) else {
                    return;
                };
                recall::rewritten(&pause, step, &mut gaps);
                self.after_recall(&pause);
                LAST_RECALL.set(clock::now() as usize);
                spill.note_pause(pause.length());
                drop(pause);
            }
        }
    }

    /// Puts what has come back to use.
    fn after_recall(&mut self, stopped: &Stopped) {
        occupancy::sort_free_spans(stopped);
        // Not left to the next collection, which may be the last before `malloc` fails.
        if !chunks::any_is_file_backed() {
            old::end_tenure(stopped);
            REMEMBERED.lock().clear();
        }
    }
}

/// Stops the world with no thread inside the allocator, unless the kernel may now hold pages.
fn stop(world: &mut World) -> Option<Pause<'_>> {
    roots::forecast().ok()?;
    let pause = world.stop(Place::OutsideLocks).ok()?;
    (roots::forecast().is_ok() && !obstacles::is_pinned_now(&pause)).then_some(pause)
}
