//! Handing out spans, and merging them with their free neighbours when they come back.
//!
//! Dirty and clean spans are kept apart: dirty ones are used first, as they cost no page faults,
//! and clean ones need no clearing.

use super::Space;
use crate::heap::footprint;
use crate::heap::free_spans::Bins;
use crate::heap::span::{Kind, Span, SpanList};
use crate::heap::state::State;
use crate::os::memory;

pub struct FreeSpans {
    pub(super) dirty: Bins,
    clean: Bins,
    unmapped: Bins,
    spare: SpanList,
    spare_count: usize,
}

impl FreeSpans {
    pub const EMPTY: Self = Self {
        dirty: Bins::EMPTY,
        clean: Bins::EMPTY,
        unmapped: Bins::EMPTY,
        spare: SpanList::EMPTY,
        spare_count: 0,
    };

    fn bins(&mut self, kind: Kind) -> &mut Bins {
        match kind {
            Kind::Dirty => &mut self.dirty,
            Kind::Clean => &mut self.clean,
            _ => &mut self.unmapped,
        }
    }
}

impl<const UNIT: usize, const DOWN: bool> Space<UNIT, DOWN> {
    /// A span in transit from memory that is still resident, if there is enough in one piece.
    pub fn allocate_dirty(&self, units: usize, alignment: usize) -> Option<&'static Span> {
        let free = &mut *self.free.lock();
        let span = free.dirty.fitting(units + (alignment - 1) / UNIT)?;
        self.prepare(free, units)?;
        Some(self.carve(free, span, units, alignment))
    }

    /// A span in transit whose memory is zero.
    pub fn allocate_clean(&self, units: usize, alignment: usize) -> Option<&'static Span> {
        let free = &mut *self.free.lock();
        self.prepare(free, units)?;
        let padded = units + (alignment - 1) / UNIT;
        let span = free
            .clean
            .fitting(padded)
            .or_else(|| self.remap(free, padded))
            .or_else(|| self.grow(free, padded))?;
        let resident = if DOWN {
            self.prefer_huge_page(span, units)
        } else {
            units
        };
        footprint::note_commit(resident * UNIT);
        let span = self.carve(free, span, resident, alignment);
        if resident > units {
            self.cut_tail(free, span, units);
        }
        Some(span)
    }

    /// Takes back a span whose memory is now of the given free kind.
    pub fn release(&self, span: &'static Span, kind: Kind) {
        let free = &mut *self.free.lock();
        self.used_units.set(self.used_units.get() - span.len());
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
                footprint::note_commit(wanted * UNIT);
            }
            self.carve_front(free, next, wanted);
            self.retire(free, next);
            self.place(span, span.first.get() as usize, span.len() + wanted);
        }
        self.used_units.set(self.used_units.get() + units - known);
        self.label_all(span, known);
        Some(())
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
        self.used_units.set(self.used_units.get() - tail.len());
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
        footprint::has_room_for(units * UNIT).then_some(())?;
        self.stock_descriptors(free)
    }

    /// Lays in as many descriptors as one operation can need, so that none fails half done.
    pub(super) fn stock_descriptors(&self, free: &mut FreeSpans) -> Option<()> {
        while free.spare_count < 4 {
            let id = self.descriptor_count.get();
            self.descriptors
                .reserve((id + 1) * size_of::<Span>())
                .ok()?;
            let span = self.descriptor(id as u32);
            span.id.set(id as u32);
            self.descriptor_count.set(id + 1);
            self.retire(free, span);
        }
        Some(())
    }

    pub(super) fn describe(
        &self,
        free: &mut FreeSpans,
        first: usize,
        units: usize,
    ) -> &'static Span {
        let span = free.spare.first().expect("descriptors were stocked");
        free.spare.remove(span);
        free.spare_count -= 1;
        self.place(span, first, units);
        span
    }

    pub(super) fn retire(&self, free: &mut FreeSpans, span: &'static Span) {
        span.set_kind(Kind::Spare);
        free.spare.push_front(span);
        free.spare_count += 1;
    }

    /// Cuts a span after `units` and returns the tail.
    pub(super) fn split(&self, free: &mut FreeSpans, span: &Span, units: usize) -> &'static Span {
        let first = span.first.get() as usize;
        let tail = self.describe(free, first + units, span.len() - units);
        self.place(span, first, units);
        tail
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
        span.state.set(State::HELD);
        span.altered.set(false);
        self.used_units.set(self.used_units.get() + units);
        span
    }

    /// Takes the first `units` of a free span and leaves the rest free.
    pub(super) fn carve_front(
        &self,
        free: &mut FreeSpans,
        span: &'static Span,
        units: usize,
    ) -> &'static Span {
        let kind = self.unlist(free, span);
        if span.len() > units {
            let rest = self.split(free, span, units);
            self.list(free, rest, kind);
        }
        span
    }

    fn starting_at(&self, unit: usize) -> Option<&'static Span> {
        (unit < self.mapped_units.get()).then(|| self.descriptor(self.label(unit).get()))
    }

    pub(super) fn ending_at(&self, unit: usize) -> Option<&'static Span> {
        Some(self.descriptor(self.label(unit.checked_sub(1)?).get()))
    }

    pub(super) fn merge_and_list(&self, free: &mut FreeSpans, span: &'static Span, kind: Kind) {
        let (mut first, mut end) = (span.first.get() as usize, span.end());
        let neighbours = [self.ending_at(first), self.starting_at(end)];
        for neighbour in neighbours
            .into_iter()
            .flatten()
            .filter(|other| other.is(kind))
        {
            first = first.min(neighbour.first.get() as usize);
            end = end.max(neighbour.end());
            self.unlist(free, neighbour);
            self.retire(free, neighbour);
        }
        span.set_kind(kind);
        self.place(span, first, end - first);
        self.list(free, span, kind);
    }

    pub(super) fn list(&self, free: &mut FreeSpans, span: &'static Span, kind: Kind) {
        span.set_kind(kind);
        free.bins(kind).insert(span);
        if kind == Kind::Dirty {
            self.dirty_units.set(self.dirty_units.get() + span.len());
        }
    }

    /// Puts a free span in transit, and returns the kind that it had.
    pub(super) fn unlist(&self, free: &mut FreeSpans, span: &Span) -> Kind {
        let kind = [Kind::Dirty, Kind::Clean]
            .into_iter()
            .find(|&kind| span.is(kind))
            .unwrap_or(Kind::Unmapped);
        free.bins(kind).remove(span);
        if kind == Kind::Dirty {
            self.dirty_units.set(self.dirty_units.get() - span.len());
        }
        span.set_kind(Kind::InTransit);
        kind
    }
}
