//! Marking beside the running program.
//!
//! The state bytes cannot hold marks then: a mark would race with `free`, and a condemned slot reads
//! as available. So each allocated object gets a bit that makes it a *candidate*, and marking clears
//! bits. The caller has writes tracked from before that, and reports every written page.
//!
//! Invariant: when there is no work left and no page has been written since, every object that is no
//! candidate has been scanned since its last write. It holds because a candidate is scanned as it loses
//! its bit, and the others are scanned on each written page. A slot that was free at the start is no
//! candidate, and all that it comes to hold arrives on written pages. A candidate that is freed loses its
//! bit for the write to its state; or is used again, and found through the new pointer.

mod bitmap;
mod judging;
mod rescan;
mod tracing;

use super::garbage::Marker;
use super::scan::Filter;
use crate::base::{Address, Extent, KIB, MIB, WORD};
use crate::config::Pointers;
use crate::heap::class::MAX_SMALL;
use crate::heap::state;
use crate::heap::{self, Coverage, GRANULE, Object, chunks, unstopped};
use crate::os::pages::{PageMap, Pages};
use crate::os::{Errno, PAGE, Table};
use bitmap::Bitmap;

/// How much of the written memory is looked at in one step.
const STEP: usize = 16 * KIB;

/// A range of the small space, of under 128 KiB, in one word.
#[derive(Clone, Copy)]
struct Packed(usize);

impl Packed {
    const LENGTH_BITS: u32 = 17;

    #[inline(always)]
    fn new(range: Extent) -> Self {
        Self(range.start.0 << Self::LENGTH_BITS | range.len())
    }

    #[inline(always)]
    fn extent(self) -> Extent {
        Extent::new(
            Address(self.0 >> Self::LENGTH_BITS),
            self.0 % (1 << Self::LENGTH_BITS),
        )
    }
}

const _: () = assert!(MAX_SMALL < 1 << Packed::LENGTH_BITS);

pub struct Candidates {
    bits: Bitmap,
    /// Candidates that a judge has taken out of the garbage. They stay candidates, since what they
    /// point to is kept only within a limit.
    removed: Bitmap,
    /// For each region of the small space, whether a pointer into it could lead to a candidate.
    regions: Table<bool>,
    /// The heap when they were chosen. Nothing beyond it has a bit.
    filter: Filter,
    coverage: Coverage,
    /// What is to be scanned: in place, or from copies since it may be unmapped or protected meanwhile.
    stack: Table<Packed>,
    to_copy: Table<Extent>,
    written: Table<Extent>,
    /// Parts of removed objects that have been written.
    written_removed: Table<Extent>,
    /// What could not be copied.
    unread: Table<Extent>,
    buffer: Table<u8>,
    /// While objects are removed and not marked: how many more bytes may be, and whether that ran out.
    limit: Option<(usize, bool)>,
    /// Objects that were marked since `regions` was brought up to date.
    newly_marked: usize,
    pub marked_bytes: usize,
    garbage_bytes: usize,
    /// In large objects that were marked, and did not have to be read.
    pub untouched_bytes: usize,
    /// Work has been dropped, so nothing may be reclaimed.
    outcome: Result<(), Errno>,
}

impl Candidates {
    pub const fn new() -> Self {
        Self {
            bits: Bitmap::new(),
            removed: Bitmap::new(),
            regions: Table::new(),
            filter: Filter::NONE,
            coverage: Coverage::Partial,
            stack: Table::new(),
            to_copy: Table::new(),
            written: Table::new(),
            written_removed: Table::new(),
            unread: Table::new(),
            buffer: Table::new(),
            limit: None,
            newly_marked: 0,
            marked_bytes: 0,
            garbage_bytes: 0,
            untouched_bytes: 0,
            outcome: Ok(()),
        }
    }

    /// Forgets everything, and gives the memory back.
    pub fn release(&mut self) {
        (self.marked_bytes, self.coverage) = (0, Coverage::Partial);
        self.bits.release();
        self.removed.release();
        self.regions.release_beyond(0);
        self.stack.release_beyond(0);
        self.buffer.release_beyond(0);
        for table in [
            &mut self.to_copy,
            &mut self.written,
            &mut self.written_removed,
            &mut self.unread,
        ] {
            table.release_beyond(0);
        }
        (
            self.limit,
            self.garbage_bytes,
            self.untouched_bytes,
            self.outcome,
        ) = (None, 0, 0, Ok(()));
    }

    /// Starts without candidates, for garbage in `heap` that has been found in another way.
    pub fn select_none(&mut self, heap: Extent) -> Result<(), Errno> {
        self.release();
        self.bits.cover(heap)?;
        self.removed.cover(heap)
    }

    pub fn add(&mut self, object: Object) {
        self.bits.set(object.extent.start, true);
    }

    /// Makes a candidate of every object in `heap` that is not old. No chunk may change its backing meanwhile.
    ///
    /// # Safety
    /// Writes to `heap`, and to its states, must be tracked. Until the last call of this value that scans,
    /// the heap's mappings must be held and no page of the small space be altered.
    pub unsafe fn select(
        &mut self,
        heap: Extent,
        pointers: Pointers,
        coverage: Coverage,
    ) -> Result<(), Errno> {
        self.select_none(heap)?;
        (self.filter, self.coverage) = (Filter::new(heap, pointers), coverage);
        chunks::runs_in_memory(heap).for_each(|run| self.select_small(run));
        if let Coverage::Full(pager) = coverage {
            for part in chunks::file_backed_runs(heap).flat_map(|run| run.pieces(16 * MIB)) {
                pager.with_states(part, &mut || self.select_small(part));
            }
        }
        unstopped::young_large_objects().for_each(|object| self.add(object));
        // A slot that the heap has gained since may reach into it, and be written already.
        self.note_written(Extent::new(heap.start, MAX_SMALL).intersect(heap));
        for span in unstopped::old_spans(coverage) {
            self.bits.small_words(span).for_each(|(_, word)| *word = 0);
            self.note_written(span);
        }
        if chunks::any_is_file_backed() && !coverage.is_full() {
            // What the other pages there point to is for the caller to keep.
            let page_map = PageMap::open().ok_or(Errno(libc::EACCES))?;
            for run in chunks::file_backed_runs(heap) {
                page_map.for_each_run(run, Pages::Private, |own| self.note_written(own))?;
            }
        }
        self.outcome
    }

    fn select_small(&mut self, part: Extent) {
        for (start, word) in self.bits.small_words(part) {
            // SAFETY: the words are those of the small space.
            *word = unsafe { state::allocated_bits(start) };
        }
    }

    /// As it was when the candidates were chosen.
    fn small_space(&self) -> Extent {
        Extent::between(self.filter.targets.start + WORD, heap::boundary())
    }

    /// Takes note of written pages of the heap, of its states, or of the roots.
    pub fn note_written(&mut self, pages: Extent) {
        let states = pages.intersect(state::cells_of(self.small_space()));
        if states.is_empty() {
            self.outcome = self.outcome.and(self.written.push(pages));
            return;
        }
        let slots = Extent::new(Address(states.start.0 * GRANULE), states.len() * GRANULE);
        for (start, word) in self.bits.small_words(slots).filter(|it| *it.1 != 0) {
            // SAFETY: the words are those of the small space.
            *word &= unsafe { state::allocated_bits(start) };
        }
    }

    /// Drops the large candidates that have been freed, whose states lie elsewhere. Marks those that
    /// have grown beyond the filter, since their only pointer may be to the new part.
    pub fn drop_freed_large(&mut self) {
        let mut from = heap::boundary();
        while let Some(start) = self.bits.next(from) {
            match Object::allocated_at(start) {
                Some(object) if object.extent.end > self.filter.targets.end => self.mark(object),
                object => self.bits.set(start, object.is_some()),
            }
            from = start + PAGE;
        }
    }

    /// Works for some tens of microseconds, and tells whether any work is left.
    pub fn step(&mut self, page_map: Option<&PageMap>) -> Result<bool, Errno> {
        if !self.trace_some(page_map) {
            if let Some(pages) = take_front(&mut self.written, STEP) {
                self.summarize_if_due();
                self.rescan(pages);
            } else if !self.written_removed.is_empty() {
                self.follow_written_removed();
            } else {
                return self.outcome.map(|()| false);
            }
        }
        self.outcome.map(|()| true)
    }
}

/// Takes up to `bytes` off the last range. What stays overlaps it by just under a word.
fn take_front(ranges: &mut Table<Extent>, bytes: usize) -> Option<Extent> {
    let last = ranges.last_mut()?;
    let whole = *last;
    if whole.len() < bytes + WORD {
        ranges.truncate(ranges.len() - 1);
        return Some(whole);
    }
    last.start = whole.start + bytes;
    Some(Extent::new(whole.start, bytes + WORD - 1))
}

impl Marker for Candidates {
    unsafe fn scan(&mut self, range: Extent) {
        // SAFETY: the caller's promise.
        unsafe { self.scan_now(range) }
    }

    fn keep(&mut self, object: Object) {
        self.mark(object);
    }
}
