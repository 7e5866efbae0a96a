//! Telling which chunks the program still writes to.
//!
//! A part of a chunk is *quiet* while a sample of it stays the same from one collection to the next.
//! Each time that the chunk has to be written again it must stay so for longer, which bounds the
//! writes that data in use can cause. Reads do not count: the kernel keeps what is read in its cache.

use super::chunk::{Chunk, PARTS, Part};
use crate::base::hash::mix;
use crate::base::{Extent, Stopped};
use crate::heap::chunks::{self, CHUNK_BYTES};
use crate::os::PAGE;
use crate::os::pages::{self, PageMap};
use crate::{config, heap};

const PAGES: usize = CHUNK_BYTES / PAGE;
// A chunk has a word of `own_pages`, and each part a byte of it.
const _: () = assert!(PAGES == usize::BITS as usize && PARTS == size_of::<usize>());
/// Fewer pages are not worth writing a whole chunk...
const LEAST_PAGES: u32 = 8;
/// ...nor are fewer than these worth the faults of the hot pages beside them.
const LEAST_PAGES_BESIDE_HOT: u32 = 24;
/// A chunk with so many pages of its own gains little from its file.
const REWRITTEN_PAGES: u32 = 56;
/// So many writes cost no further wait. A runtime's own collector rewrites even what has leaked.
const FREE_WRITES: u8 = 3;

/// Sets `own_pages` in every record. Without the page map, none are known in a spilled chunk.
pub fn find_own_pages(_: &Stopped) {
    Chunk::all().for_each(|chunk| chunk.own_pages.set(0));
    let note = |run: Extent| {
        for chunk in Chunk::within(run) {
            let part = run.intersect(chunk.extent);
            let bits = usize::MAX >> (PAGES - part.len() / PAGE);
            chunk
                .own_pages
                .or(bits << ((part.start - chunk.extent.start) / PAGE));
        }
    };
    let page_map = PageMap::open();
    for (run, is_spilled) in chunks::runs(heap::extent()) {
        // `mincore` fails for a range with a hole.
        let step = if page_map.is_some() {
            run.len()
        } else {
            CHUNK_BYTES
        };
        for piece in run
            .pieces(step)
            .filter(|_| page_map.is_some() || !is_spilled)
        {
            let _ = pages::for_each_own_run(page_map.as_ref(), piece, note);
        }
    }
}

/// Whether the program has written to nearly all of a chunk since it was spilled.
pub fn is_rewritten(chunk: Chunk) -> bool {
    chunk.is_spilled() && chunk.own_pages.get().count_ones() >= REWRITTEN_PAGES
}

/// Takes new samples. The chunk must not be altered, so its own pages are readable.
pub fn is_cold(_: &Stopped, chunk: Chunk) -> bool {
    let own = chunk.own_pages.get();
    if config::get().spill_eagerly {
        return own != 0;
    }
    if own.count_ones() < LEAST_PAGES {
        chunk.parts.iter().for_each(|part| part.quiet.set(0));
        return false;
    }
    let parts = || chunk.parts.iter().zip(own.to_le_bytes());
    for ((part, own), extent) in parts().zip(chunk.extent.pieces(CHUNK_BYTES / PARTS)) {
        sample(part, extent, own);
    }
    let pages_quiet_for = |collections: u16| -> u32 {
        let quiet = parts().filter(|(part, _)| part.quiet.get() >= collections);
        quiet.map(|(_, own)| own.count_ones()).sum()
    };
    let wait = 1 << chunk.writes.get().saturating_sub(FREE_WRITES).min(14);
    // The longer wait lets a chunk that is still being filled go cold as a whole.
    pages_quiet_for(wait) == own.count_ones() || pages_quiet_for(2 * wait) >= LEAST_PAGES_BESIDE_HOT
}

/// Looks at the first of the part's `own` pages.
fn sample(part: &Part, extent: Extent, own: u8) {
    let page = extent.pieces(PAGE).nth(own.trailing_zeros() as usize);
    let sum = page.map_or(0, |page| {
        // SAFETY: own pages are readable, as `is_cold` requires.
        let words = unsafe { &*page.start.as_ptr::<[u64; PAGE / 8]>() };
        // Sums can be taken many at a time, and a change that keeps one only costs a write.
        words.iter().fold(0, |sum, &word| word.wrapping_add(sum))
    });
    let fingerprint = (mix(own.into(), sum) >> u32::BITS) as u16;
    part.quiet.set(match part.fingerprint.replace(fingerprint) {
        before if before == fingerprint => part.quiet.get().saturating_add(1),
        _ => 0,
    });
}
