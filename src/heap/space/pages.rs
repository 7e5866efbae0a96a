//! Taking a space's memory from the kernel, and giving it back.

use super::bins::FreeSpans;
use super::lookup::{CHUNK_UNITS, Space};
use crate::base::relaxed::{Flag, Word};
use crate::base::{Extent, MIB};
use crate::heap::layout::boundary;
use crate::heap::span::{Kind, Span};
use crate::heap::state;
use crate::os::{Errno, HUGE_PAGE, memory, process};

const LARGEST_SPACE: usize = 2 << 40;
const LARGEST_STEP: usize = 64 * MIB;

static HAS_HUGE_ADVICE: Flag = Flag::new(false);
static MOST_KEPT: Word = Word::new(usize::MAX);

/// Under `ulimit -v`, free pages take address space that the program may want for its own mappings.
pub fn most_kept() -> usize {
    MOST_KEPT.get()
}

impl<const UNIT: usize, const DOWN: bool> Space<UNIT, DOWN> {
    const STEP_UNITS: usize = HUGE_PAGE / UNIT;

    /// Maps at least `units` more, and returns the clean span that now ends the space.
    pub(super) fn grow(&self, free: &mut FreeSpans, units: usize) -> Option<&'static Span> {
        let mapped = self.mapped_units.get();
        let generous = units.max((mapped / 8).min(LARGEST_STEP / UNIT));
        let step = [generous, units]
            .into_iter()
            .map(|step| step.next_multiple_of(Self::STEP_UNITS))
            .find(|step| self.map(mapped + step).is_ok())?;
        if step * UNIT >= LARGEST_STEP {
            MOST_KEPT.set(process::limit(libc::RLIMIT_AS).rlim_cur as usize / 16);
        }
        self.mapped_units.set(mapped + step);
        let span = self.describe(free, mapped, step);
        self.merge_and_list(free, span, Kind::Clean);
        Some(span)
    }

    /// Asks for a huge page if the first `units` of a clean span reach into a whole one, and returns
    /// how many units their use will make resident. A small program needs no huge page.
    pub(super) fn prefer_huge_page(&self, span: &Span, units: usize) -> usize {
        let first = span.first.get() as usize;
        let edge = first.max(1).next_multiple_of(Self::STEP_UNITS);
        if edge >= first + units || edge + Self::STEP_UNITS > span.end() {
            return units;
        }
        memory::prefer_huge_pages(Self::extent_of_units(edge, Self::STEP_UNITS));
        HAS_HUGE_ADVICE.set(true);
        edge + Self::STEP_UNITS - first
    }

    fn map(&self, units: usize) -> Result<(), Errno> {
        if units > LARGEST_SPACE / UNIT {
            return Err(Errno::NO_MEMORY);
        }
        let extent = Self::extent_of_units(0, units);
        self.memory.place(Some(boundary()))?;
        // The memory comes first: if the kernel refuses it, no table has grown for nothing.
        self.memory.resize(extent)?;
        let tables = self
            .labels
            .reserve(units * size_of::<u32>())
            .and_then(|()| match DOWN {
                true => state::cover(extent),
                false => self
                    .chunk_labels
                    .reserve(units.div_ceil(CHUNK_UNITS) * size_of::<u32>()),
            });
        if tables.is_err() {
            let mapped = self.mapped_units.get();
            // SAFETY: no span covers the new memory yet.
            unsafe {
                self.memory
                    .cut(Self::extent_of_units(mapped, units - mapped))
            };
        }
        tables
    }

    /// Gives back up to about `bytes` of the longest dirty span, and returns how much.
    pub fn purge(&self, bytes: usize) -> usize {
        let Some(span) = self.take_dirty_tail(bytes.div_ceil(UNIT)) else {
            return 0;
        };
        let extent = self.extent_of(span);
        // The kernel would otherwise fill the gaps again, in the background, to make huge pages.
        if DOWN && HAS_HUGE_ADVICE.replace(false) {
            memory::stop_making_huge_pages(self.extent());
        }
        // SAFETY: the span is in transit, so it is ours alone; that spares holding the lock.
        unsafe { memory::discard(extent) };
        let free = &mut *self.free.lock();
        self.merge_and_list(free, span, Kind::Clean);
        if DOWN {
            let with_edges = extent.widen_to(2 * UNIT).intersect(self.extent_of(span));
            // SAFETY: the merged span is free, and stays so while the lock is held.
            unsafe { state::discard(with_edges) };
        }
        let is_long = self.extent_of(span).len() >= LARGEST_STEP;
        if span.end() == self.mapped_units.get() {
            self.unmap_end(free, LARGEST_STEP);
        // SAFETY: the span is free, and the lock is held.
        } else if !DOWN && is_long && unsafe { memory::unmap(self.extent_of(span)) } {
            self.unlist(free, span);
            self.merge_and_list(free, span, Kind::Unmapped);
        }
        extent.len()
    }

    fn take_dirty_tail(&self, units: usize) -> Option<&'static Span> {
        let free = &mut *self.free.lock();
        let span = free.dirty.longest()?;
        self.unlist(free, span);
        // Cutting at a huge page's edge keeps the kernel from splitting that page.
        let cut = span.end().saturating_sub(units) / Self::STEP_UNITS * Self::STEP_UNITS;
        let kept = cut.saturating_sub(span.first.get() as usize);
        if kept == 0 || self.stock_descriptors(free).is_none() {
            return Some(span);
        }
        let tail = self.split(free, span, kept);
        tail.set_kind(Kind::InTransit);
        self.list(free, span, Kind::Dirty);
        Some(tail)
    }

    /// Unmaps the clean end of the space, which still counts against `ulimit -v`.
    pub fn shrink(&self) {
        self.unmap_end(&mut self.free.lock(), 0);
    }

    fn unmap_end(&self, free: &mut FreeSpans, unless_below: usize) {
        let mapped = self.mapped_units.get();
        let Some(last) = self.ending_at(mapped).filter(|span| span.is(Kind::Clean)) else {
            return;
        };
        let first = last.first.get() as usize;
        let end = first.next_multiple_of(Self::STEP_UNITS);
        let unused: Extent = Self::extent_of_units(end, mapped - end);
        // SAFETY: the range is free, and the lock is held.
        if unused.len() > unless_below && unsafe { self.memory.cut(unused) } {
            self.mapped_units.set(end);
            self.unlist(free, last);
            if end > first {
                self.place(last, first, end - first);
                self.list(free, last, Kind::Clean);
            } else {
                self.retire(free, last);
            }
        }
    }
}
