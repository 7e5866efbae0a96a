//! What the spans in a chunk hold, for whoever changes its backing. No lock of the heap may be held.

use super::block::Block;
use super::chunks::CHUNK_BYTES;
use super::space::{LARGE, SMALL};
use super::span::Span;
use super::{arena, old};
use crate::base::{Extent, Stopped, WORD};

fn blocks_in(stopped: &Stopped, chunk: Extent) -> impl Iterator<Item = Block> {
    SMALL.spans_in(stopped, chunk).filter_map(Block::of)
}

/// Turns the chunk's garbage into free room.
pub fn sweep(stopped: &Stopped, chunk: Extent) {
    for block in blocks_in(stopped, chunk).filter(|block| !block.span.tenured.get()) {
        arena::sweep_block(block.span);
    }
    blocks_in(stopped, chunk).for_each(|block| block.cells().free_condemned(stopped));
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
    for Block { span, .. } in blocks_in(stopped, chunk) {
        let (taken, slots) = (span.taken.get().into(), span.slots.get().into());
        count(span, SMALL.extent_of(span), taken, slots);
    }
    LARGE
        .spans_in(stopped, chunk)
        .filter(|span| span.state.get().is_allocated())
        .for_each(|span| count(span, LARGE.extent_of(span), 1, 1));
    (covered == CHUNK_BYTES).then_some(in_use)
}

/// The bytes in the chunk's blocks that a collection found unreachable, and kept.
pub fn unreached_bytes(stopped: &Stopped, chunk: Extent) -> usize {
    let share = |block: Block| {
        let bytes = SMALL.extent_of(block.span).intersect(chunk).len();
        bytes * block.cells().count_unreached() / usize::from(block.span.slots.get())
    };
    blocks_in(stopped, chunk).map(share).sum()
}

/// Brings the free lists into line with the chunks that are file-backed.
pub fn sort_free_spans(stopped: &Stopped) {
    SMALL.sort_stranded(stopped);
    LARGE.sort_stranded(stopped);
}

/// A run of chunks with the rest of the blocks at its ends, and at least a word on either side.
pub fn with_margins(run: Extent) -> Extent {
    let block_at = |address| SMALL.span_at(address).map_or(run, |it| SMALL.extent_of(it));
    Extent::between(
        block_at(run.start).start.min(run.start - WORD),
        block_at(run.end - 1).end.max(run.end + WORD),
    )
}
