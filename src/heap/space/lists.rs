//! Cutting spans, and merging free ones with their neighbours.

use super::bins::FreeSpans;
use super::lookup::Space;
use crate::heap::chunks;
use crate::heap::span::{Kind, Span};

impl<const UNIT: usize, const DOWN: bool> Space<UNIT, DOWN> {
    /// Lays in as many descriptors as one operation can need, so that none fails half done.
    pub(super) fn stock_descriptors(&self, free: &mut FreeSpans) -> Option<()> {
        while free.unused_count < 4 {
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
        let span = free.unused.first().expect("descriptors were stocked");
        free.unused.remove(span);
        free.unused_count -= 1;
        self.place(span, first, units);
        span
    }

    pub(super) fn retire(&self, free: &mut FreeSpans, span: &'static Span) {
        span.set_kind(Kind::Unused);
        free.unused.push_front(span);
        free.unused_count += 1;
    }

    /// Cuts a span after `units` and returns the tail.
    pub(super) fn split(&self, free: &mut FreeSpans, span: &Span, units: usize) -> &'static Span {
        let first = span.first.get() as usize;
        let tail = self.describe(free, first + units, span.len() - units);
        self.place(span, first, units);
        tail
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

    pub(super) fn starting_at(&self, unit: usize) -> Option<&'static Span> {
        (unit < self.mapped_units.get()).then(|| self.descriptor(self.label(unit).get()))
    }

    fn ending_at(&self, unit: usize) -> Option<&'static Span> {
        Some(self.descriptor(self.label(unit.checked_sub(1)?).get()))
    }

    pub(super) fn merge_and_list(&self, free: &mut FreeSpans, span: &'static Span, kind: Kind) {
        let is_stranded = kind != Kind::Unmapped && chunks::overlaps_file(self.extent_of(span));
        let kind = if is_stranded { Kind::Stranded } else { kind };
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
        Self::count_free(kind, span.len() as isize);
    }

    pub(super) fn count_free(kind: Kind, units: isize) {
        match kind {
            Kind::Dirty => Self::count(&Self::bytes().dirty, units),
            Kind::Clean => Self::count(&Self::bytes().clean, units),
            Kind::Stranded => Self::count(&Self::bytes().stranded, units),
            _ => {}
        }
    }

    /// Puts a free span in transit, and returns the kind that it had.
    pub(super) fn unlist(&self, free: &mut FreeSpans, span: &Span) -> Kind {
        let kind = [Kind::Dirty, Kind::Clean, Kind::Stranded]
            .into_iter()
            .find(|&kind| span.is(kind))
            .unwrap_or(Kind::Unmapped);
        free.bins(kind).remove(span);
        Self::count_free(kind, -(span.len() as isize));
        span.set_kind(Kind::InTransit);
        kind
    }
}
