//! *Stranded* spans: free ones in file-backed chunks. Their pages are a file's, which neither read as
//! zero once discarded nor can be moved, so they are not used until the chunk is back.

use super::bins::FreeSpans;
use super::lookup::Space;
use crate::base::{Extent, Stopped};
use crate::heap::chunks::{self, FILE_BACKED};
use crate::heap::span::{Kind, Span, SpanList};
use crate::os::memory;

impl<const UNIT: usize, const DOWN: bool> Space<UNIT, DOWN> {
    /// The slabs or large objects that overlap `extent`.
    pub fn spans_in(&self, _: &Stopped, extent: Extent) -> impl Iterator<Item = &'static Span> {
        let mut extent = extent.intersect(self.extent());
        core::iter::from_fn(move || {
            while !extent.is_empty() {
                let span = self.span_at(extent.start);
                extent.start = span.map_or(extent.start + UNIT, |it| self.extent_of(it).end);
                if span.is_some() {
                    return span;
                }
            }
            None
        })
    }

    /// Gives up the pages of a span on its way to being stranded, which the program may have written
    /// only to free them. The file's show again, and are discarded when the chunk comes back.
    pub(super) fn drop_own_pages(&self, span: &Span) {
        if chunks::any_is_file_backed() {
            let extent = self.extent_of(span);
            let is_plain = chunks::within(extent).all(|(_, flags)| !flags.is(chunks::ALTERED));
            for (run, _) in chunks::runs(extent).filter(|&(_, is_backed)| is_backed && is_plain) {
                // SAFETY: nothing in the span is in use, and it is not listed yet.
                let _ = unsafe { memory::advise(run, libc::MADV_DONTNEED) };
            }
        }
    }

    /// Visits the free spans that are mapped.
    pub fn for_each_free(&self, mut visit: impl FnMut(Extent)) {
        let free = self.free.lock();
        let all = free.dirty.iter().chain(free.clean.iter());
        all.chain(free.stranded.iter())
            .for_each(|span| visit(self.extent_of(span)));
    }

    /// Strands the free spans that overlap file-backed chunks, then frees the stranded parts that lie
    /// outside them.
    pub fn sort_stranded(&self, _: &Stopped) {
        let free = &mut *self.free.lock();
        let mut misfiled = SpanList::EMPTY;
        for kind in [Kind::Dirty, Kind::Clean, Kind::Stranded] {
            let is_misfiled = |span: &Span| {
                let mut chunks = chunks::within(self.extent_of(span));
                chunks.any(|(_, chunk)| chunk.is(FILE_BACKED) != (kind == Kind::Stranded))
            };
            free.bins(kind).extract(is_misfiled, |span| {
                Self::count_free(kind, -(span.len() as isize));
                span.set_kind(Kind::InTransit);
                misfiled.push_back(span);
            });
        }
        while let Some(span) = misfiled.first() {
            misfiled.remove(span);
            self.list_by_runs(free, span);
        }
    }

    /// Lists each part of a span in transit as what it is. Without descriptors it stays stranded.
    fn list_by_runs(&self, free: &mut FreeSpans, mut span: &'static Span) {
        loop {
            let mut runs = chunks::runs(self.extent_of(span));
            let nearest = if DOWN { runs.last() } else { runs.next() };
            let units = nearest.map_or(span.len(), |(run, _)| run.len() / UNIT);
            if units == span.len() || self.stock_descriptors(free).is_none() {
                return self.list_emptied(free, span);
            }
            let rest = self.split(free, span, units);
            rest.set_kind(Kind::InTransit);
            self.list_emptied(free, span);
            span = rest;
        }
    }

    fn list_emptied(&self, free: &mut FreeSpans, span: &'static Span) {
        if !chunks::overlaps_file(self.extent_of(span)) {
            // SAFETY: the span is free, and in transit.
            unsafe { memory::discard(self.extent_of(span)) };
        }
        self.merge_and_list(free, span, Kind::Clean);
    }
}
