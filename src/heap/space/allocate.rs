//! Handing out spans, and taking them back.
//!
//! Dirty and clean spans are kept apart: dirty ones are used first, as they cost no page faults,
//! and clean ones need no clearing.

use super::bins::FreeSpans;
use super::hold;
use super::lookup::Space;
use crate::base::Address;
use crate::heap::span::{Kind, Span};
use crate::heap::state::State;
use crate::heap::{chunks, counters, epoch};
use crate::os::memory;

impl<const UNIT: usize, const DOWN: bool> Space<UNIT, DOWN> {
    /// A span in transit from memory that is still resident, if there is enough in one piece.
    pub fn allocate_dirty(&self, units: usize, alignment: usize) -> Option<&'static Span> {
        let free = &mut *self.free.lock();
        let span = free.dirty.fitting(units + (alignment - 1) / UNIT)?;
        self.prepare(free, units)?;
        Some(self.carve(free, span, units, alignment))
    }

    /// A span in transit whose memory is zero. If it `is_dense`, so will its neighbours be, and they
    /// may share a huge page.
    pub fn allocate_clean(
        &self,
        units: usize,
        alignment: usize,
        is_dense: bool,
    ) -> Option<&'static Span> {
        let free = &mut *self.free.lock();
        self.prepare(free, units)?;
        let padded = units + (alignment - 1) / UNIT;
        let span = free
            .clean
            .fitting(padded)
            .or_else(|| self.remap(free, padded))
            .or_else(|| self.grow(free, padded))?;
        let resident = if is_dense {
            self.prefer_huge_page(span, units)
        } else {
            units
        };
        counters::COMMITTED.add(resident * UNIT);
        let span = self.carve(free, span, resident, alignment);
        if resident > units {
            self.cut_tail(free, span, units);
        }
        Some(span)
    }

    /// Takes back a span whose memory is now of the given free kind.
    pub fn release(&self, span: &'static Span, kind: Kind) {
        self.drop_own_pages(span);
        let free = &mut *self.free.lock();
        Self::count(&Self::bytes().used, -(span.len() as isize));
        self.merge_and_list(free, span, kind);
    }

    /// Lengthens a span where it lies, if free space follows it. With `spare_faults` it declines
    /// to take clean memory when the span could move to dirty memory instead.
    pub fn extend(&self, span: &'static Span, units: usize, spare_faults: bool) -> Option<()> {
        let free = &mut *self.free.lock();
        let (known, end) = (span.len(), span.first.get() as usize + units);
        self.prepare(free, units - known)?;
        let mut reach = span.end();
        let only_dirty = spare_faults && free.dirty.fitting(units).is_some();
        while reach < end {
            reach = match self.starting_at(reach) {
                Some(next) if next.is(Kind::Dirty) => next.end(),
                _ if only_dirty => return None,
                Some(next) => next.is_free().then(|| next.end())?,
                None => self.grow(free, end - reach)?.end(),
            };
        }
        while span.end() < end {
            let next = self.starting_at(span.end())?;
            let wanted = next.len().min(end - span.end());
            if next.is(Kind::Clean) {
                counters::COMMITTED.add(wanted * UNIT);
            }
            self.carve_front(free, next, wanted);
            self.retire(free, next);
            self.place(span, span.first.get() as usize, span.len() + wanted);
        }
        Self::count(&Self::bytes().used, (units - known) as isize);
        self.label_all(span, known);
        Some(())
    }

    /// Lengthens a span by moving its mapping, so that the old and the new never count against a
    /// limit together. Returns its new start, which is read before any collection can run.
    pub fn move_and_extend(&self, span: &'static Span, units: usize) -> Option<Address> {
        let free = &mut *self.free.lock();
        let (first, known) = (span.first.get() as usize, span.len());
        (!chunks::overlaps_file(self.extent_of(span)) && !hold::is_held()).then_some(())?;
        self.prepare(free, units - known)?;
        let gap = free
            .unmapped
            .fitting(units)
            .or_else(|| self.grow_unmapped(free, units))?;
        let target = gap.first.get() as usize;
        // SAFETY: the span is the caller's, and the gap is a part of this space that is not mapped.
        unsafe { memory::move_mapping(self.extent_of(span), Self::extent_of_units(target, units)) }
            .ok()?;
        self.carve_front(free, gap, units);
        self.place(span, target, units);
        self.label_all(span, 0);
        self.place(gap, first, known);
        self.merge_and_list(free, gap, Kind::Unmapped);
        Self::count(&Self::bytes().used, (units - known) as isize);
        Some(span.start())
    }

    /// Shortens a span and frees its tail.
    pub fn truncate(&self, span: &'static Span, units: usize) -> Option<()> {
        let free = &mut *self.free.lock();
        self.stock_descriptors(free)?;
        self.cut_tail(free, span, units);
        Some(())
    }

    fn cut_tail(&self, free: &mut FreeSpans, span: &Span, units: usize) {
        let tail = self.split(free, span, units);
        Self::count(&Self::bytes().used, -(tail.len() as isize));
        self.merge_and_list(free, tail, Kind::Dirty);
    }

    /// Maps `units` of an unmapped span again, and returns the clean span that they are part of.
    fn remap(&self, free: &mut FreeSpans, units: usize) -> Option<&'static Span> {
        let span = free.unmapped.fitting(units)?;
        memory::map(Self::extent_of_units(span.first.get() as usize, units)).ok()?;
        self.carve_front(free, span, units);
        self.merge_and_list(free, span, Kind::Clean);
        Some(span)
    }

    fn prepare(&self, free: &mut FreeSpans, units: usize) -> Option<()> {
        counters::has_room_for(units * UNIT).then_some(())?;
        self.stock_descriptors(free)
    }

    fn carve(
        &self,
        free: &mut FreeSpans,
        mut span: &'static Span,
        units: usize,
        alignment: usize,
    ) -> &'static Span {
        debug_assert!(!DOWN || alignment <= UNIT);
        let skipped = (span.start().align_up(alignment) - span.start()) / UNIT;
        if skipped > 0 {
            let kind = self.unlist(free, span);
            let rest = self.split(free, span, skipped);
            self.list(free, span, kind);
            self.list(free, rest, kind);
            span = rest;
        }
        span.zero_ahead.set(span.is(Kind::Clean));
        self.carve_front(free, span, units);
        self.label_all(span, 0);
        span.state.set(State::RESERVED);
        span.altered.set(false);
        span.tenured.set(false);
        span.generation.set(epoch::generation());
        Self::count(&Self::bytes().used, units as isize);
        span
    }
}
