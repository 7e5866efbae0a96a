//! Scanning written pages. That must go faster than the program can write to them, or marking would
//! never catch up. Most pointers lead to regions with no candidate left, and need no further look.

use super::Candidates;
use super::tracing::read_once;
use crate::arch::cpu;
use crate::arch::vector::{Narrow, Vector, Wide, with_wide_vectors};
use crate::base::{Address, Extent, KIB, WORD};
use crate::heap::class::MAX_SMALL;
use crate::heap::state::Flags;
use crate::heap::{self, Object, unstopped};
use crate::mark::scan::{self, ADDRESS_BITS, Kernel};
use crate::os::PAGE;

/// Pointers are taken a word further on, since one may lie just before its object. A slot's then
/// reach over no more than three regions.
const REGION: usize = (MAX_SMALL + 1).next_power_of_two();

const PIECE: usize = KIB;

impl Candidates {
    /// Notes which regions have no candidate left. Until then, all count as having some.
    pub(super) fn summarize_if_due(&mut self) {
        let small = self.small_space();
        // It takes a pass over the bitmap, which must cost little beside the marking.
        if self.newly_marked < small.len() / (4 * KIB) {
            return;
        }
        self.newly_marked = 0;
        self.regions.clear();
        // The last region, which may be the start of the large space, is left out.
        if self.regions.resize(small.len() / REGION, false).is_ok() {
            for (start, _) in self.bits.small_words(small).filter(|it| *it.1 != 0) {
                let regions = self.regions.iter_mut().skip((start - small.start) / REGION);
                regions.take(3).for_each(|has_any| *has_any = true);
            }
        }
    }

    pub(super) fn rescan(&mut self, pages: Extent) {
        let small = unstopped::small_space();
        if !heap::extent().contains(pages.start) {
            return self.push(pages);
        }
        // A pointer may lie across the edge of a page.
        let wide = Extent::between(pages.start - (WORD - 1), pages.end + (WORD - 1));
        let large = Extent::between(pages.start.max(small.end), pages.end);
        unstopped::for_each_object_in(large, |object| {
            let part = object.extent.intersect(wide);
            if self.is_rescanned(object, part) {
                self.push(part);
            }
        });
        let range = wide.intersect(small);
        if range.len() >= WORD {
            // SAFETY: the small space stays readable, and the processor was checked.
            unsafe {
                match cpu::has_wide_vectors() {
                    true => self.rescan_wide(range),
                    false => self.rescan_with::<Narrow>(range),
                }
            }
        }
    }

    with_wide_vectors! {
        unsafe fn rescan_wide(&mut self, range: Extent) {
            // SAFETY: the caller's promise.
            unsafe { self.rescan_with::<Wide>(range) }
        }
    }

    /// # Safety
    /// The range must be readable, and the processor have such vectors.
    #[inline(always)]
    unsafe fn rescan_with<V: Vector>(&mut self, range: Extent) {
        let (filter, small) = (self.filter, self.small_space());
        let next_run = self.written.last().map_or(range.start, |it| it.start);
        let regions = core::mem::take(&mut self.regions);
        for piece in Extent::between(range.start, range.end - (WORD - 1)).pieces(PIECE) {
            // Written pages are scattered, and in another processor's cache.
            let ahead = piece.start + PAGE;
            let ahead = if ahead < range.end {
                ahead
            } else {
                next_run + (ahead - range.end)
            };
            (0..PIECE)
                .step_by(64)
                .for_each(|line| cpu::prefetch(ahead + line));
            let piece = Extent::between(piece.start, piece.end + (WORD - 1));
            // SAFETY: the caller's promise.
            unsafe {
                scan::for_each_hit(Kernel::<V>::new(&filter), &filter, piece, |at| {
                    let word = read_once(at);
                    let offset = Address(word.0 & ADDRESS_BITS) + WORD - small.start;
                    let is_beyond_regions = || regions.is_empty() || offset < filter.targets.len();
                    if regions
                        .get(offset / REGION)
                        .map_or_else(is_beyond_regions, |&has_any| has_any)
                    {
                        self.follow_from(at, word);
                    }
                });
            }
        }
        self.regions = regions;
    }

    #[inline(never)]
    fn follow_from(&mut self, at: Address, word: Address) {
        let holder = Object::containing(at).filter(|it| it.state.get().is_allocated());
        // Only an aligned word may carry a tag.
        if (word.0 <= ADDRESS_BITS || at.is_aligned(WORD))
            && holder.is_some_and(|it| self.is_rescanned(it, Extent::new(at, WORD)))
        {
            self.follow_any(word);
        }
    }

    /// Whether what a written `part` of `object` points to is to be marked. If it is only to be kept
    /// within a limit, it takes note of that.
    fn is_rescanned(&mut self, object: Object, part: Extent) -> bool {
        let start = object.extent.start;
        if object.flags().has(Flags::POINTER_FREE) {
            return false;
        }
        if self.bits.has(start) && self.removed.has(start) {
            self.outcome = self.outcome.and(self.written_removed.push(part));
        }
        !self.bits.has(start)
    }
}
