//! Thread caches and fast bins. Their chunks are free, though the heap has them as in use.
//!
//! A chunk's first word links to the next: in a cache to its block, and in a fast bin to its
//! header. From 2.32 on the link is disguised with its own address.

use super::Layout;
use super::chunks::{HEADER, SMALLEST, size_in};
use crate::commands::scan::spans::{Span, WORD};
use crate::commands::scan::target::Memory;
use crate::commands::scan::window::word_at;

pub const LARGEST_FAST: u64 = 176;
/// The bins of a cache that hold one size each.
const SMALL_BINS: usize = 64;
/// The chunk size of a cache, where its lists start, and their number: from 2.26, 2.30 and 2.42 on.
const CACHES: [(u64, usize, usize); 3] = [(0x250, 64, 64), (0x290, 128, 64), (0x300, 152, 76)];

/// The chunks that a walk found.
pub trait Chunks {
    /// Its size, if a chunk starts here that is still taken to be in use.
    fn in_use(&self, chunk: u64) -> Option<u64>;
    fn set_free(&mut self, chunk: u64);
    /// The chunk of the same size that it linked to as a fast bin's, which saves reading it again.
    fn fast_link(&self, chunk: u64) -> Option<u64>;
}

pub fn undisguised(link: u64, block: u64) -> u64 {
    link ^ (block >> 12)
}

/// `thread_locals` holds the pointers to the caches. Returns whether every fast bin was followed
/// to its end; they have no bound, so a broken one matters.
pub fn release(
    memory: &Memory,
    layout: &Layout,
    thread_locals: impl Iterator<Item = Span>,
    chunks: &mut impl Chunks,
) -> bool {
    let mut window = memory.window();
    for span in thread_locals {
        window.for_each_piece(span, |_, bytes| {
            for word in bytes.chunks_exact(8) {
                let cache = word_at(word, 0);
                for first in cache_lists(memory, cache, chunks).into_iter().flatten() {
                    // Its own pointers hold nothing, though in a busy process their blocks are soon in use.
                    chunks.set_free(cache - HEADER);
                    follow(memory, first.wrapping_sub(HEADER), HEADER, chunks);
                }
            }
        });
    }
    let firsts = layout.arenas.iter().flat_map(|it| it.fast_bins(memory));
    let broken = firsts.filter(|&first| first != 0 && !follow(memory, first, 0, chunks));
    broken.count() == 0
}

/// The first block of each list, if `block` is a cache: it has the size of one, and each of its
/// lists starts with a block of that list's size.
fn cache_lists(memory: &Memory, block: u64, chunks: &impl Chunks) -> Option<Vec<u64>> {
    let size = chunks.in_use(block.checked_sub(HEADER)?)?;
    // A remainder that is too small for a chunk stays with the block.
    let &(_, start, count) = CACHES
        .iter()
        .find(|it| size == it.0 || size == it.0 + HEADER)?;
    let mut bytes = vec![0; count * 8];
    memory.reader.read(block + start as u64, &mut bytes);
    let mut firsts = Vec::new();
    for (index, word) in bytes.chunks_exact(8).enumerate() {
        let first = word_at(word, 0);
        if first != 0 {
            let size = size_in(memory.reader.word(first.wrapping_sub(WORD)));
            (index >= SMALL_BINS || size == SMALLEST + index as u64 * HEADER).then_some(())?;
            firsts.push(first);
        }
    }
    Some(firsts)
}

/// The links point `offset` bytes into a chunk. Returns whether the list came to its proper end.
fn follow(memory: &Memory, first: u64, offset: u64, chunks: &mut impl Chunks) -> bool {
    let mut next = Some(first).filter(|&first| chunks.in_use(first).is_some());
    while let Some(chunk) = next {
        let known = (offset == 0).then(|| chunks.fast_link(chunk)).flatten();
        chunks.set_free(chunk);
        next = known;
        if next.is_none() {
            let link = memory.reader.word(chunk + HEADER);
            let links = [link, undisguised(link, chunk + HEADER)];
            if links.contains(&0) {
                return true;
            }
            let mut targets = links.iter().map(|link| link.wrapping_sub(offset));
            next = targets.find(|&target| chunks.in_use(target).is_some());
        }
    }
    false
}
