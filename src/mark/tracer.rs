//! One thread's share of marking.
//!
//! Tracing waits on memory, so it works in batches that overlap the waits: prefetch a batch of
//! objects; scan them, prefetching the state byte for each pointer found; then mark.

use super::pool;
use super::scan::{self, ADDRESS_BITS, Filter, Kernel};
use crate::arch::cpu;
use crate::arch::vector::{Narrow, Vector, Wide, with_wide_vectors};
use crate::base::{Address, Extent, KIB, WORD};
use crate::config::Pointers;
use crate::heap::class::Class;
use crate::heap::state::{self, Flags, State};
use crate::heap::{self, GRANULE, Object, View, chunks};
use core::mem::MaybeUninit;

/// The most bytes scanned at a time, which bounds the pointers that one step can find.
const PIECE: usize = KIB;
const BATCH_OBJECTS: usize = 128;
/// A longer burst of prefetches would overflow the processor's queue of misses.
const LOOK_AHEAD: usize = 16;
const BATCH_POINTERS: usize = 256;
const FOUND_ROOM: usize = BATCH_POINTERS + PIECE + WORD;
const STACK_ROOM: usize = 4 * KIB;
const STEP_ROOM: usize = FOUND_ROOM;
/// Long ranges are cut this small, so that several threads can share one.
const SHARED_PIECE: usize = 256 * KIB;

/// How many links of a list are followed ahead of scanning.
const CHASE_LINKS: usize = BATCH_OBJECTS - 1;

/// The class of a plain small object that is scanned whole, marked or not.
#[inline(always)]
fn dense_class(state: State) -> Option<Class> {
    state
        .pardoned()
        .class()
        .filter(|class| !class.may_be_sparse())
}

pub struct Tracer<'a> {
    pub filter: Filter,
    pub heap: View<'a>,
    pub wide_vectors: bool,
    /// Some state bytes are file-backed, and reading one could wait for the disk.
    avoids_files: bool,
    marked_bytes: usize,
    /// What would take `marked_bytes` past this is left unmarked, and sets `met_limit`.
    pub limit: usize,
    pub met_limit: bool,
    depth: usize,
    /// Marked objects, or parts of them, that have yet to be scanned.
    stack: [MaybeUninit<Extent>; STACK_ROOM],
    found: [MaybeUninit<Address>; FOUND_ROOM],
}

impl<'a> Tracer<'a> {
    #[inline(always)]
    pub fn new(filter: Filter, heap: View<'a>, wide_vectors: bool) -> Self {
        let (stack, found) = (
            [MaybeUninit::uninit(); STACK_ROOM],
            [MaybeUninit::uninit(); FOUND_ROOM],
        );
        Self {
            filter,
            heap,
            wide_vectors,
            avoids_files: chunks::bytes()[1] > 0,
            marked_bytes: 0,
            limit: usize::MAX,
            met_limit: false,
            depth: 0,
            stack,
            found,
        }
    }

    pub fn take_marked_bytes(&mut self) -> usize {
        core::mem::take(&mut self.marked_bytes)
    }

    /// Counts an object as marked, unless the limit forbids that.
    #[inline(always)]
    fn count(&mut self, bytes: usize) -> bool {
        let fits = self.marked_bytes + bytes <= self.limit;
        if fits {
            self.marked_bytes += bytes;
        } else {
            self.met_limit = true;
        }
        fits
    }

    pub fn is_idle(&self) -> bool {
        self.depth == 0
    }

    /// Hands the older half of the stack to the pool.
    #[cold]
    pub fn give_half(&mut self) {
        let given = self.depth / 2;
        // SAFETY: entries below `depth` are written.
        pool::give(unsafe { core::slice::from_raw_parts(self.stack.as_ptr().cast(), given) });
        self.stack.copy_within(given..self.depth, 0);
        self.depth -= given;
    }

    /// Has a part of an object scanned, now or once its chunk is open.
    pub fn add(&mut self, range: Extent) {
        self.heap.coverage.sort(range, |part| self.push(part));
    }

    /// Takes up some of what was deferred, and tells whether there was any.
    pub fn resume(&mut self) -> bool {
        self.heap
            .coverage
            .resume(|range| self.pieces_of(range).for_each(|piece| self.push(piece)))
    }

    pub fn push(&mut self, range: Extent) {
        if self.depth >= STACK_ROOM - STEP_ROOM {
            self.give_half();
        }
        self.stack[self.depth].write(range);
        self.depth += 1;
    }

    /// The readable parts of an object, in pieces that overlap by just under a word, so that no
    /// pointer falls between two.
    pub fn pieces_of(&self, object: Extent) -> impl Iterator<Item = Extent> + use<'a> {
        let pieces = |part: Extent| {
            part.pieces(SHARED_PIECE).map(move |piece| {
                Extent::between(piece.start, piece.end + (WORD - 1)).intersect(part)
            })
        };
        self.heap
            .readable(object)
            .flat_map(pieces)
            .filter(|piece| piece.len() >= WORD)
    }

    #[inline(never)]
    pub fn mark_in_pieces(&mut self, object: Object) {
        let state = object.state.get();
        if state.is_condemned() && self.count(object.extent.len()) {
            object.state.set(state.pardoned());
            if !state.flags().has(Flags::POINTER_FREE) {
                self.pieces_of(object.extent)
                    .for_each(|piece| self.add(piece));
            }
        }
    }

    /// # Safety
    /// The pages that `range` touches must be readable.
    pub unsafe fn scan_now(&mut self, range: Extent) {
        // SAFETY: the caller's promise, and the processor was checked.
        unsafe {
            if self.wide_vectors {
                self.scan_now_wide(range)
            } else {
                self.scan_now_with::<Narrow>(range)
            }
        }
    }

    /// Works until the stack is empty or about `bytes` have been scanned.
    pub fn drain(&mut self, bytes: usize) {
        // SAFETY: the processor was checked.
        unsafe {
            if self.wide_vectors {
                self.drain_wide(bytes)
            } else {
                self.drain_with::<Narrow>(bytes)
            }
        }
    }

    with_wide_vectors! {
        unsafe fn scan_now_wide(&mut self, range: Extent) {
            // SAFETY: the caller's promise.
            unsafe { self.scan_now_with::<Wide>(range) }
        }

        unsafe fn drain_wide(&mut self, bytes: usize) {
            // SAFETY: the caller's promise.
            unsafe { self.drain_with::<Wide>(bytes) }
        }
    }

    #[inline(always)]
    unsafe fn scan_now_with<V: Vector>(&mut self, mut range: Extent) {
        let filter = self.filter;
        // SAFETY: the caller's promise.
        let kernel = unsafe { Kernel::<V>::new(&filter) };
        while range.len() >= WORD {
            let piece =
                Extent::between(range.start, range.end.min(range.start + (PIECE + WORD - 1)));
            // SAFETY: the caller's promise.
            let found = unsafe { self.gather(kernel, &filter, piece, 0) };
            self.mark_found(found);
            range.start = range.start + PIECE;
        }
    }

    #[inline(always)]
    unsafe fn drain_with<V: Vector>(&mut self, bytes: usize) {
        let filter = self.filter;
        // SAFETY: the caller's promise.
        let kernel = unsafe { Kernel::<V>::new(&filter) };
        let mut scanned = 0;
        while self.depth > 0 && scanned < bytes {
            if self.depth == 1 {
                self.chase();
            }
            let (mut found, mut depth) = (0, self.depth);
            (depth.saturating_sub(LOOK_AHEAD)..depth)
                .rev()
                .for_each(|entry| self.prefetch_entry(entry));
            for _ in 0..BATCH_OBJECTS {
                if let Some(entry) = depth.checked_sub(LOOK_AHEAD + 1) {
                    self.prefetch_entry(entry);
                }
                // SAFETY: entries below `depth` are written, and are readable parts of the heap.
                unsafe {
                    let top = self.stack.get_unchecked_mut(depth - 1).assume_init_mut();
                    let mut range = *top;
                    if range.end - range.start >= PIECE + WORD {
                        top.start = range.start + PIECE;
                        range.end = top.start + (WORD - 1);
                    } else {
                        depth -= 1;
                    }
                    scanned += range.end - range.start;
                    found = self.gather(kernel, &filter, range, found);
                }
                if depth == 0 || found >= BATCH_POINTERS {
                    break;
                }
            }
            self.depth = depth;
            self.mark_found(found);
        }
    }

    /// A list gives a batch only one object, and each then waits for the whole scan of the last.
    /// So this runs ahead along the first unmarked pointer of each, with branches that the processor
    /// can predict, and leaves them all to be scanned as one batch.
    #[inline(never)]
    fn chase(&mut self) {
        let lowest = self.filter.targets.start + WORD;
        let small_bytes = heap::boundary() - lowest;
        // SAFETY: the stack has one entry, and entries are readable. A state is read only inside
        // the small space.
        unsafe {
            let mut node = self.stack[0].assume_init().shrink_to(WORD);
            for _ in 0..CHASE_LINKS {
                let mut words = (0..(node.len() / WORD).min(8))
                    .map(|index| (node.start + index * WORD).load::<Address>());
                let link = words.find_map(|word| {
                    let state = (word - lowest < small_bytes
                        && word.is_aligned(GRANULE)
                        && !(self.avoids_files && chunks::is_file_backed(word)))
                    .then(|| state::cell(word).get())?;
                    Some((word, dense_class(state).filter(|_| state.is_condemned())?))
                });
                let Some((start, class)) =
                    link.filter(|link| self.count(link.1.shape().slot_bytes))
                else {
                    return;
                };
                state::cell(start).set(State::plain(class));
                // Links that were allocated in turn lie at even steps.
                cpu::prefetch(start + (start - node.start).wrapping_mul(2 * LOOK_AHEAD));
                node = Extent::new(start, class.shape().slot_bytes);
                self.stack[self.depth].write(node);
                self.depth += 1;
            }
        }
    }

    #[inline(always)]
    fn prefetch_entry(&self, entry: usize) {
        debug_assert!(entry < self.depth);
        // SAFETY: entries below `depth` are written.
        let range = unsafe { self.stack.get_unchecked(entry).assume_init() };
        cpu::prefetch(range.start);
        cpu::prefetch(range.end - 1);
    }

    /// Appends the likely pointers in one piece to the `count` already found.
    #[inline(always)]
    unsafe fn gather(
        &mut self,
        kernel: Kernel<impl Vector>,
        filter: &Filter,
        piece: Extent,
        mut count: usize,
    ) -> usize {
        // SAFETY: the piece is readable, and has fewer hits than `found` has room left.
        unsafe {
            scan::for_each_hit(kernel, filter, piece, |at| {
                let word: Address = at.load();
                cpu::prefetch(state::cell_address(word));
                self.found.get_unchecked_mut(count).write(word);
                // Only an aligned word may carry a tag.
                count += usize::from((word.0 <= ADDRESS_BITS) | at.is_aligned(WORD));
            });
        }
        count
    }

    #[inline(always)]
    fn mark_found(&mut self, mut count: usize) {
        if self.avoids_files {
            count = self.drop_file_backed(count);
        }
        let unmarked = self.keep_unmarked(count);
        if self.depth >= STACK_ROOM - STEP_ROOM {
            self.give_half();
        }
        let (mut depth, mut marked_bytes) = (self.depth, self.marked_bytes);
        for index in 0..unmarked {
            // SAFETY: `keep_unmarked` left that many plain small objects, and the stack has room
            // for a whole step.
            unsafe {
                let start = self.found.get_unchecked(index).assume_init();
                let state = state::cell(start).get();
                // It may have been found twice.
                if state.is_condemned() {
                    let size = state
                        .pardoned()
                        .class()
                        .unwrap_unchecked()
                        .shape()
                        .slot_bytes;
                    if marked_bytes + size > self.limit {
                        self.met_limit = true;
                        break;
                    }
                    state::cell(start).set(state.pardoned());
                    self.stack
                        .get_unchecked_mut(depth)
                        .write(Extent::new(start, size));
                    depth += 1;
                    marked_bytes += size;
                }
            }
        }
        self.depth = depth;
        self.marked_bytes = marked_bytes;
    }

    /// Drops the words that can only lead to file-backed slabs. Only full coverage condemns those, and
    /// follows the words at once.
    #[inline(never)]
    fn drop_file_backed(&mut self, count: usize) -> usize {
        let mut kept = 0;
        for index in 0..count {
            // SAFETY: `gather` wrote that many.
            let word = unsafe { self.found[index].assume_init() };
            let target = Address(word.0 & ADDRESS_BITS);
            // A word may also stand for the object that starts just after it.
            let is_backed = |it: Address| it < heap::boundary() && chunks::is_file_backed(it);
            if !(is_backed(target) && is_backed(target + WORD)) {
                self.found[kept].write(word);
                kept += 1;
            } else if self.heap.coverage.is_full() {
                self.mark_unusual(word);
            }
        }
        kept
    }

    /// Most pointers are to the start of a plain small object, whose state byte says it all. Keeps
    /// the unmarked ones of those, without a branch on the mark, which is a toss-up; and follows
    /// all other words at once.
    #[inline(always)]
    fn keep_unmarked(&mut self, count: usize) -> usize {
        let lowest = self.filter.targets.start + WORD;
        let small_bytes = heap::boundary() - lowest;
        let mut kept = 0;
        for index in 0..count {
            // SAFETY: `gather` wrote that many, and a state is read only inside the small space.
            unsafe {
                let word = self.found.get_unchecked(index).assume_init();
                let at_start = word - lowest < small_bytes && word.0 % GRANULE < WORD;
                let state = if at_start {
                    state::cell(word).get()
                } else {
                    State::FREE
                };
                if dense_class(state).is_some() {
                    self.found
                        .get_unchecked_mut(kept)
                        .write(word.align_down(GRANULE));
                    kept += usize::from(state.is_condemned());
                } else {
                    self.mark_unusual(word);
                }
            }
        }
        kept
    }

    /// Follows a word that may be tagged, or point inside an object, before one, or at a large one.
    #[inline(never)]
    fn mark_unusual(&mut self, word: Address) {
        let target = Address(word.0 & ADDRESS_BITS);
        if !self.filter.targets.contains(target) {
            return;
        }
        // Were a tagged word to count anywhere inside an object, random data would retain them all.
        if target != word {
            if self.filter.pointers == Pointers::Any {
                self.mark_starting_at(target.align_down(GRANULE));
            }
            return;
        }
        if let Some(object) = Object::containing(word) {
            self.mark(object);
        }
        // Code that counts from 1 keeps a pointer to just before its array.
        if word.0 % GRANULE >= WORD {
            self.mark_starting_at(word.align_up(GRANULE));
        }
    }

    #[inline(always)]
    fn mark_starting_at(&mut self, start: Address) {
        let in_small_space = self.filter.targets.start < start && start < heap::boundary();
        // SAFETY: the address lies in the small space.
        if in_small_space && !unsafe { state::cell(start) }.get().is_condemned() {
            return;
        }
        if let Some(object) =
            Object::containing(start).filter(|object| object.extent.start == start)
        {
            self.mark(object);
        }
    }

    #[inline(always)]
    fn mark(&mut self, object: Object) {
        let state: State = object.state.get();
        if !state.is_condemned() {
            return;
        }
        if dense_class(state).is_none() || self.heap.coverage.is_full() {
            return self.mark_in_pieces(object);
        }
        if self.count(object.extent.len()) {
            object.state.set(state.pardoned());
            self.push(object.extent);
        }
    }
}
