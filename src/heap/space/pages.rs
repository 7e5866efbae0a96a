//! Taking a space's memory from the kernel, and giving it back.

use super::bins::FreeSpans;
use super::hold;
use super::lookup::{GROUP_UNITS, Space};
use crate::base::Extent;
use crate::base::relaxed::Flag;
use crate::heap::address_space::{self, LEAST_STEP};
use crate::heap::layout::boundary;
use crate::heap::span::{Kind, Span};
use crate::heap::{chunks, state};
use crate::os::{Errno, HUGE_PAGE, memory};

const LARGEST_SPACE: usize = 2 << 40;

static HAS_HUGE_ADVICE: Flag = Flag::new(false);

/// For a page of the small space.
pub fn prefer_huge_page(page: Extent) {
    memory::Hint::HugePages.give(page);
    HAS_HUGE_ADVICE.set(true);
}

impl<const UNIT: usize, const DOWN: bool> Space<UNIT, DOWN> {
    const HUGE_UNITS: usize = HUGE_PAGE / UNIT;

    /// Maps at least `units` more, and returns the clean span that now ends the space.
    pub(super) fn grow(&self, free: &mut FreeSpans, units: usize) -> Option<&'static Span> {
        address_space::update();
        let mapped = self.mapped_units.get();
        let generous = units.max((mapped / 8).min(address_space::largest_step() / UNIT));
        let end = [(generous, address_space::step()), (units, LEAST_STEP)]
            .into_iter()
            .map(|(more, step)| (mapped + more).next_multiple_of(step / UNIT))
            .find(|&end| self.map(end).is_ok())?;
        self.mapped_units.set(end);
        let span = self.describe(free, mapped, end - mapped);
        self.merge_and_list(free, span, Kind::Clean);
        Some(span)
    }

    /// Adds `units` to the space without mapping them, and returns the span that now ends it.
    pub(super) fn grow_unmapped(
        &self,
        free: &mut FreeSpans,
        units: usize,
    ) -> Option<&'static Span> {
        let mapped = self.mapped_units.get();
        let end = (mapped + units).next_multiple_of(LEAST_STEP / UNIT);
        self.extend_tables(end).ok()?;
        self.memory.claim_up_to(Self::extent_of_units(0, end).end);
        self.mapped_units.set(end);
        let span = self.describe(free, mapped, end - mapped);
        self.merge_and_list(free, span, Kind::Unmapped);
        Some(span)
    }

    /// Asks for a huge page if the first `units` of a clean span reach into a whole one, and returns
    /// how many units their use will make resident. A small program needs no huge page.
    pub(super) fn prefer_huge_page(&self, span: &Span, units: usize) -> usize {
        let first = span.first.get() as usize;
        let edge = first.max(1).next_multiple_of(Self::HUGE_UNITS);
        if edge >= first + units || edge + Self::HUGE_UNITS > span.end() {
            return units;
        }
        prefer_huge_page(Self::extent_of_units(edge, Self::HUGE_UNITS));
        edge + Self::HUGE_UNITS - first
    }

    /// Must come before pages are given back. The kernel would otherwise fill the gaps again, in
    /// the background, to make huge pages.
    pub fn withdraw_huge_advice(&self) {
        if DOWN && HAS_HUGE_ADVICE.replace(false) {
            memory::Hint::NoMoreHugePages.give(self.extent());
        }
    }

    fn extend_tables(&self, units: usize) -> Result<(), Errno> {
        if units > LARGEST_SPACE / UNIT {
            return Err(Errno::NO_MEMORY);
        }
        self.labels.reserve(units * size_of::<u32>())?;
        if chunks::are_enabled() {
            chunks::FLAGS.cover(DOWN, units * UNIT)?;
        }
        match DOWN {
            true => state::cover(Self::extent_of_units(0, units)),
            false => self
                .group_labels
                .reserve(units.div_ceil(GROUP_UNITS) * size_of::<u32>()),
        }
    }

    fn map(&self, units: usize) -> Result<(), Errno> {
        self.memory.place(Some(boundary()))?;
        // The memory comes first: if the kernel refuses it, no table has grown for nothing.
        self.memory.resize(Self::extent_of_units(0, units))?;
        let tables = self.extend_tables(units);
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
        self.withdraw_huge_advice();
        // SAFETY: the span is in transit, so it is ours alone; that spares holding the lock.
        unsafe { memory::discard(extent) };
        let free = &mut *self.free.lock();
        self.merge_and_list(free, span, Kind::Clean);
        // A marker learns of frees by the writes to these pages, which the kernel would forget.
        if DOWN && !hold::is_held() {
            let with_edges = extent.widen_to(LEAST_STEP).intersect(self.extent_of(span));
            // SAFETY: the merged span is free, and stays so while the lock is held.
            unsafe { state::discard(with_edges) };
        }
        if self.extent_of(span).len() >= address_space::least_unmapped() {
            self.unmap(free, span);
        }
        extent.len()
    }

    fn take_dirty_tail(&self, units: usize) -> Option<&'static Span> {
        let free = &mut *self.free.lock();
        let span = free.dirty.longest()?;
        self.unlist(free, span);
        // Cutting at a huge page's edge keeps the kernel from splitting that page.
        let cut = span.end().saturating_sub(units) / Self::HUGE_UNITS * Self::HUGE_UNITS;
        let kept = cut.saturating_sub(span.first.get() as usize);
        if kept == 0 || self.stock_descriptors(free).is_none() {
            return Some(span);
        }
        let tail = self.split(free, span, kept);
        tail.set_kind(Kind::InTransit);
        self.list(free, span, Kind::Dirty);
        Some(tail)
    }

    /// Unmaps what it can of the clean spans, which still count against limits.
    pub fn shrink(&self) {
        let free = &mut *self.free.lock();
        for span in self.spans_now(Kind::Clean) {
            let is_last = span.end() == self.mapped_units.get();
            if is_last || self.extent_of(span).len() >= address_space::least_unmapped() {
                self.unmap(free, span);
            }
        }
    }

    /// Unmaps a clean span. Without a limit, a gap among the slabs is not worth its mapping.
    fn unmap(&self, free: &mut FreeSpans, span: &'static Span) {
        if DOWN && hold::is_held() {
            return;
        }
        if span.end() == self.mapped_units.get() {
            return self.unmap_end(free, span);
        }
        let is_worth_it = !DOWN || address_space::is_limited();
        // SAFETY: the span is free, and the lock is held.
        if is_worth_it && unsafe { memory::unmap(self.extent_of(span)) } {
            self.unlist(free, span);
            self.merge_and_list(free, span, Kind::Unmapped);
        }
    }

    fn unmap_end(&self, free: &mut FreeSpans, last: &'static Span) {
        let first = last.first.get() as usize;
        let end = first
            .next_multiple_of(address_space::step() / UNIT)
            .min(last.end());
        let unused = Self::extent_of_units(end, last.end() - end);
        // SAFETY: the range is free, and the lock is held.
        if !unused.is_empty() && unsafe { self.memory.cut(unused) } {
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
