//! What spilling asks of the spans in a chunk. The world must be stopped, with no lock held.
//!
//! A block that has been spilled is *tenured*: like an inherited one it is never condemned, and is
//! scanned as a root. It stays so when it comes back, since other spilled pages may point into it.

use super::block::Block;
use super::space::{self, LARGE, SMALL};
use super::span::Span;
use super::spilled::{self, CHUNK_BYTES};
use super::{arena, counters, inherited};
use crate::base::relaxed::Word;
use crate::base::{Address, Extent, WORD};

/// The counters of [`spilled_bytes`].
pub const ADDED: [&Word; 2] = spilled::BYTES;
pub const SUBTRACTED: [&Word; 2] = [&counters::LARGE.stranded, &counters::SMALL.stranded];

/// The bytes of large objects and of blocks that are spilled.
pub fn spilled_bytes() -> [usize; 2] {
    [0, 1].map(|space| ADDED[space].get().saturating_sub(SUBTRACTED[space].get()))
}

/// The bytes that were freed while they were spilled, and cannot be used yet.
#[inline]
pub fn stranded_bytes() -> usize {
    counters::LARGE.stranded.get() + counters::SMALL.stranded.get()
}

fn blocks_in(chunk: Extent) -> impl Iterator<Item = Block> {
    SMALL
        .spans_in(chunk.intersect(SMALL.extent()))
        .filter_map(Block::of)
}

/// Turns the chunk's garbage into free room, which must be done before it is written.
pub fn sweep(chunk: Extent) {
    for block in blocks_in(chunk).filter(|block| !block.span.tenured.get()) {
        arena::sweep_block(block.span);
    }
    // SAFETY: the world is stopped.
    blocks_in(chunk).for_each(|block| unsafe { block.cells().free_condemned() });
}

/// Sets `free_bytes` in every chunk's record.
pub fn count_free() {
    spilled::chunks(space::extent()).for_each(|(_, record)| record.free_bytes.set(0));
    let count = |span: Extent| {
        for (chunk, record) in spilled::chunks(span) {
            let bytes = chunk.intersect(span).len() as u32;
            record.free_bytes.set(record.free_bytes.get() + bytes);
        }
    };
    SMALL.for_each_free(count);
    LARGE.for_each_free(count);
}

/// The bytes of the chunk that are in use, given those in free spans. `None` if a thread is in the
/// middle of changing a part of it, or it is still shared with a parent.
pub fn bytes_in_use(chunk: Extent, free_bytes: usize) -> Option<usize> {
    let (mut covered, mut in_use) = (free_bytes, 0);
    let mut count = |span: &Span, extent: Extent, taken: usize, slots: usize| {
        if !inherited::is_inherited(span) {
            covered += extent.intersect(chunk).len();
            in_use += extent.intersect(chunk).len() * taken / slots;
        }
    };
    for Block { span, .. } in blocks_in(chunk) {
        let (taken, slots) = (span.taken.get().into(), span.slots.get().into());
        count(span, SMALL.extent_of(span), taken, slots);
    }
    LARGE
        .spans_in(chunk.intersect(LARGE.extent()))
        .filter(|span| span.state.get().is_allocated())
        .for_each(|span| count(span, LARGE.extent_of(span), 1, 1));
    (covered == CHUNK_BYTES).then_some(in_use)
}

/// The spared garbage in the chunk's blocks, which tenure would keep for good.
pub fn spared_bytes(chunk: Extent) -> usize {
    let share = |block: Block| {
        let bytes = SMALL.extent_of(block.span).intersect(chunk).len();
        bytes * block.cells().count_spared() / usize::from(block.span.slots.get())
    };
    blocks_in(chunk).map(share).sum()
}

/// Tenures the blocks of a chunk that has been through [`sweep`] since the last collection.
pub fn grant(chunk: Extent) {
    for block in blocks_in(chunk) {
        inherited::tenure(block.span);
    }
}

#[inline]
pub fn covers(address: Address) -> bool {
    SMALL.span_at(address).is_some_and(|it| it.tenured.get())
}

/// Makes every block young again. Nothing may be spilled.
pub fn revoke_all() {
    debug_assert!(!spilled::is_any());
    inherited::end_tenure(Block::all().map(|block| block.span));
}

/// Brings the free lists into line with the chunks that are spilled.
pub fn sort_free_spans() {
    SMALL.sort_stranded();
    LARGE.sort_stranded();
}

/// A spilled run with the rest of the blocks at its ends, and at least a word on either side.
pub fn with_margins(run: Extent) -> Extent {
    let block_at = |address| SMALL.span_at(address).map_or(run, |it| SMALL.extent_of(it));
    Extent::between(
        block_at(run.start).start.min(run.start - WORD),
        block_at(run.end - 1).end.max(run.end + WORD),
    )
}
