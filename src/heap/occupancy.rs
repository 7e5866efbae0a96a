//! What the spans in a chunk hold, for whoever changes its backing. No lock of the heap may be held.

use super::chunks::{self, CHUNK_BYTES};
use super::slab::Slab;
use super::space::{LARGE, SMALL};
use super::span::{Kind, Span};
use super::{arena, old};
use crate::base::{Extent, Stopped, WORD};

fn slabs_in(stopped: &Stopped, chunk: Extent) -> impl Iterator<Item = Slab> {
    SMALL.spans_in(stopped, chunk).filter_map(Slab::of)
}

/// Turns the chunk's garbage into free room.
pub fn sweep(stopped: &Stopped, chunk: Extent) {
    for slab in slabs_in(stopped, chunk).filter(|slab| !slab.span.tenured.get()) {
        arena::sweep_slab(slab.span);
    }
    slabs_in(stopped, chunk).for_each(|slab| slab.cells().free_condemned(stopped));
}

/// The same for all tenured slabs, which the lazy sweep passes over.
pub fn sweep_tenured(stopped: &Stopped) {
    let slabs = SMALL.spans(stopped, Kind::Slab).filter_map(Slab::of);
    for slab in slabs.filter(|slab| slab.span.tenured.get()) {
        slab.cells().free_condemned(stopped);
        arena::recount_tenured(
            slab.span,
            !chunks::overlaps_file(SMALL.extent_of(slab.span)),
        );
    }
}

/// Visits the free spans that are mapped.
pub fn for_each_free(_: &Stopped, mut visit: impl FnMut(Extent)) {
    SMALL.for_each_free(&mut visit);
    LARGE.for_each_free(visit);
}

/// The bytes of the chunk that are in use, given those in free spans. `None` if a thread is in the
/// middle of changing a part of it, or it is still shared with a parent.
pub fn bytes_in_use(stopped: &Stopped, chunk: Extent, free_bytes: usize) -> Option<usize> {
    let (mut covered, mut in_use) = (free_bytes, 0);
    let mut count = |span: &Span, extent: Extent, taken: usize, slots: usize| {
        if !old::is_inherited(span) {
            covered += extent.intersect(chunk).len();
            in_use += extent.intersect(chunk).len() * taken / slots;
        }
    };
    for Slab { span, .. } in slabs_in(stopped, chunk) {
        let (taken, slots) = (span.taken.get().into(), span.slots.get().into());
        count(span, SMALL.extent_of(span), taken, slots);
    }
    LARGE
        .spans_in(stopped, chunk)
        .filter(|span| span.state.get().is_allocated())
        .for_each(|span| count(span, LARGE.extent_of(span), 1, 1));
    (covered == CHUNK_BYTES).then_some(in_use)
}

/// The bytes in the chunk's slabs that a collection found unreachable, and kept.
pub fn unreached_bytes(stopped: &Stopped, chunk: Extent) -> usize {
    let share = |slab: Slab| {
        let bytes = SMALL.extent_of(slab.span).intersect(chunk).len();
        bytes * slab.cells().count_unreached() / usize::from(slab.span.slots.get())
    };
    slabs_in(stopped, chunk).map(share).sum()
}

/// Brings the free lists into line with the chunks that are file-backed.
pub fn sort_free_spans(stopped: &Stopped) {
    SMALL.sort_stranded(stopped);
    LARGE.sort_stranded(stopped);
}

/// A run of chunks with the rest of the slabs at its ends, and at least a word on either side.
pub fn with_margins(run: Extent) -> Extent {
    let slab_at = |address| SMALL.span_at(address).map_or(run, |it| SMALL.extent_of(it));
    Extent::between(
        slab_at(run.start).start.min(run.start - WORD),
        slab_at(run.end - 1).end.max(run.end + WORD),
    )
}
