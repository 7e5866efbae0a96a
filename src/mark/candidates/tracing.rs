//! Following pointers among candidates. It works in batches, so that the waits for memory overlap.

use super::{Candidates, Packed, take_front};
use crate::arch::cpu::prefetch;
use crate::arch::vector::Narrow;
use crate::base::{Address, Extent, KIB, MIB, Stopped, WORD};
use crate::config::Pointers;
use crate::heap::state::{self, Flags};
use crate::heap::{self, GRANULE, Object, chunks, unstopped};
use crate::mark::scan::{self, ADDRESS_BITS, Kernel};
use crate::os::pages::{self, PageMap};
use crate::os::{PAGE, fork, memory};

const BATCH: usize = 32;
const BATCHES_IN_STEP: usize = 16;
/// The most bytes scanned at a time, which bounds the pointers that can be found.
const PIECE: usize = KIB / 2;
const COPY_BYTES: usize = 32 * KIB;
/// From this size on, it pays to ask which pages of an object were ever touched.
const MAY_BE_SPARSE: usize = MIB / 4;

/// Words that look like pointers, whose states and bits are on their way into the cache.
struct Found {
    words: [Address; 2 * PIECE],
    count: usize,
}

impl Candidates {
    /// Tells whether there was anything to scan.
    pub(super) fn trace_some(&mut self, page_map: Option<&PageMap>) -> bool {
        if self.stack.is_empty() {
            return self.copy_some(page_map) || self.coverage.resume(|range| self.push(range));
        }
        let mut found = Found {
            words: [Address::NULL; 2 * PIECE],
            count: 0,
        };
        for _ in 0..BATCHES_IN_STEP {
            let left = self.stack.len().saturating_sub(BATCH);
            let mut batch = [Packed(0); BATCH];
            let batch = &mut batch[..self.stack.len() - left];
            batch.copy_from_slice(&self.stack[left..]);
            self.stack.truncate(left);
            for range in batch.iter().map(|it| it.extent()) {
                prefetch(range.start);
                prefetch(range.end - 1);
            }
            // SAFETY: the small space stays readable, by the promise to `select`.
            batch
                .iter()
                .for_each(|it| unsafe { self.gather(it.extent(), &mut found) });
            self.follow_all(&mut found);
        }
        true
    }

    /// # Safety
    /// The pages that `range` touches must be readable.
    pub(super) unsafe fn scan_now(&mut self, range: Extent) {
        let mut found = Found {
            words: [Address::NULL; 2 * PIECE],
            count: 0,
        };
        // SAFETY: the caller's promise.
        unsafe { self.gather(range, &mut found) };
        self.follow_all(&mut found);
    }

    /// # Safety
    /// As for [`Self::scan_now`].
    #[inline(always)]
    unsafe fn gather(&mut self, mut range: Extent, found: &mut Found) {
        let filter = self.filter;
        // SAFETY: the caller's promise, and every processor has these vectors.
        unsafe {
            let kernel = Kernel::<Narrow>::new(&filter);
            while range.len() >= WORD {
                let piece = range.intersect(Extent::new(range.start, PIECE + WORD - 1));
                scan::for_each_hit(kernel, &filter, piece, |at| {
                    let word = read_once(at);
                    prefetch(state::cell_address(word));
                    prefetch(self.bits.place_of(word));
                    found.words[found.count] = word;
                    // Only an aligned word may carry a tag.
                    found.count += usize::from((word.0 <= ADDRESS_BITS) | at.is_aligned(WORD));
                });
                if found.count >= PIECE / 2 {
                    self.follow_all(found);
                }
                range.start = range.start + PIECE;
            }
        }
    }

    #[inline(always)]
    fn follow_all(&mut self, found: &mut Found) {
        let lowest = self.filter.targets.start + WORD;
        let small_bytes = heap::boundary() - lowest;
        let has_files = chunks::any_is_file_backed();
        for &word in &found.words[..core::mem::take(&mut found.count)] {
            // A state that may be on a disk is read only for a candidate.
            let at_start = word - lowest < small_bytes
                && word.0 % GRANULE < WORD
                && !(has_files && chunks::is_file_backed(word));
            // SAFETY: the granule lies in the small space.
            let plain = || unsafe { unstopped::plain_object(word.align_down(GRANULE)) };
            match at_start.then(plain).flatten() {
                Some(object) => self.mark(object),
                None => self.follow_any(word),
            }
        }
    }

    /// Goes by the same rules as marking in a pause.
    #[inline(never)]
    pub(super) fn follow_any(&mut self, word: Address) {
        let target = Address(word.0 & ADDRESS_BITS);
        let starting_at = |start| Object::containing(start).filter(|it| it.extent.start == start);
        let objects = match target == word {
            _ if !self.filter.targets.contains(target) => return,
            true => [
                Object::containing(word),
                (word.0 % GRANULE >= WORD)
                    .then(|| starting_at(word.align_up(GRANULE)))
                    .flatten(),
            ],
            false if self.filter.pointers == Pointers::Any => {
                [starting_at(target.align_down(GRANULE)), None]
            }
            false => return,
        };
        objects
            .into_iter()
            .flatten()
            .for_each(|object| self.mark(object));
    }

    #[inline(always)]
    pub(super) fn mark(&mut self, object: Object) {
        let start = object.extent.start;
        if !self.bits.has(start) {
            return;
        }
        match &mut self.limit {
            None => {
                self.bits.set(start, false);
                self.newly_marked += 1;
                self.marked_bytes += object.extent.len();
            }
            Some(_) if self.removed.has(start) => return,
            Some((left, has_run_out)) if *left < object.extent.len() => return *has_run_out = true,
            Some((left, _)) => {
                *left -= object.extent.len();
                self.removed.set(start, true);
            }
        }
        let state = object.state.get();
        if state.is_allocated() && !state.flags().has(Flags::POINTER_FREE) {
            self.push_or_defer(object.extent);
        }
    }

    /// Has a part of an object scanned, now or once its chunk is open.
    #[inline(always)]
    pub(super) fn push_or_defer(&mut self, range: Extent) {
        self.coverage.sort(range, |part| self.push(part));
    }

    /// Has a range scanned. One in the small space must be no longer than a slot.
    #[inline(always)]
    pub(super) fn push(&mut self, range: Extent) {
        let small = unstopped::small_space();
        self.outcome = self.outcome.and(match small.contains(range.start) {
            true => self.stack.push(Packed::new(range.intersect(small))),
            false => self.to_copy.push(range),
        });
    }

    fn copy_some(&mut self, page_map: Option<&PageMap>) -> bool {
        let Some(&whole) = self.to_copy.last() else {
            return false;
        };
        // Whole objects start at a page. Their parts start just before one.
        let is_worth_asking = match chunks::overlaps_file(whole.intersect(heap::extent())) {
            true => !self.coverage.is_full(),
            false => whole.len() >= MAY_BE_SPARSE,
        };
        let may_be_sparse =
            is_worth_asking && whole.start.is_aligned(PAGE) && whole.end.is_aligned(PAGE);
        if let Some(page_map) =
            page_map.filter(|_| may_be_sparse && heap::extent().contains(whole.start))
        {
            self.split_into_touched(whole, page_map);
        } else if let Some(range) = take_front(&mut self.to_copy, COPY_BYTES) {
            self.scan_copy(range);
        }
        true
    }

    /// A page that is touched later counts as written.
    fn split_into_touched(&mut self, whole: Extent, page_map: &PageMap) {
        self.to_copy.truncate(self.to_copy.len() - 1);
        self.untouched_bytes += whole.len();
        let listed = pages::for_each_own_run(Some(page_map), whole, |run| {
            self.untouched_bytes -= run.len();
            // It ends inside a page, so it is not split again. The object's last byte is its trailer's.
            let range = Extent::between(run.start, run.end + (WORD - 1))
                .intersect(Extent::between(whole.start, whole.end - 1));
            self.outcome = self.outcome.and(self.to_copy.push(range));
        });
        self.outcome = self.outcome.and(listed);
    }

    fn scan_copy(&mut self, range: Extent) {
        // Words must keep their alignment.
        let start = range.start.align_down(WORD);
        let len = range.end - start;
        let copied =
            self.buffer.resize(COPY_BYTES + 3 * WORD, 0).and_then(
                |()| match fork::may_share_pages() {
                    true => memory::copy_still_shared(start, &mut self.buffer[..len]),
                    false => memory::copy(start, &mut self.buffer[..len]),
                },
            );
        let Ok(copied) = copied.inspect_err(|&error| self.outcome = Err(error)) else {
            return;
        };
        // SAFETY: the buffer is readable, and scanning does not change it.
        unsafe { self.scan_now(Extent::of(&self.buffer[..copied])) };
        if copied < len {
            self.outcome = self.outcome.and(self.unread.push(range));
        }
    }

    /// Has another try at what could not be copied, if there is any. A page that still cannot be read holds nothing, or
    /// is in a mapping that the caller scans as a root in this pause.
    pub fn retry_unread(&mut self, _: &Stopped) -> bool {
        let has_any = !self.unread.is_empty();
        self.unread.sort_and_join();
        for index in 0..self.unread.len() {
            // Each page goes after the last word of the one before.
            self.buffer[..WORD].fill(0);
            for page in self.unread[index].widen_to(PAGE).pieces(PAGE) {
                match memory::copy_page(page.start, &mut self.buffer[WORD..WORD + PAGE]) {
                    // SAFETY: as in `scan_copy`.
                    Ok(true) => unsafe { self.scan_now(Extent::of(&self.buffer[..WORD + PAGE])) },
                    Ok(false) => {}
                    Err(error) => self.outcome = Err(error),
                }
                self.buffer.copy_within(PAGE..PAGE + WORD, 0);
            }
        }
        self.unread.clear();
        has_any
    }
}

/// The program may change a word between two looks at it.
///
/// # Safety
/// It must be readable.
#[inline(always)]
pub(super) unsafe fn read_once(at: Address) -> Address {
    #[derive(Clone, Copy)]
    #[repr(C, packed)]
    struct Unaligned(usize);
    // SAFETY: the caller's promise.
    Address(unsafe { at.as_ptr::<Unaligned>().read_volatile() }.0)
}
