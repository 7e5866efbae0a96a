//! Telling which chunks the program still writes to. The world must be stopped.
//!
//! A part of a chunk is *quiet* while a sample of it stays the same from one collection to the next.
//! Each time that the chunk has to be written again it must stay so for longer, which bounds the
//! writes that data in use can cause. Reads do not count: the kernel keeps what is read in its cache.

use crate::base::Extent;
use crate::base::hash::mix;
use crate::heap;
use crate::heap::spilled::{self, CHUNK_BYTES, Chunk, PARTS, Part, SPILLED};
use crate::os::pages::{self, PageMap, Pages};
use crate::os::{PAGE, file};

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
pub fn find_own_pages() {
    spilled::chunks(heap::extent()).for_each(|(_, record)| record.own_pages.set(0));
    let note = |run: Extent| {
        for (chunk, record) in spilled::chunks(run) {
            let part = run.intersect(chunk);
            let bits = usize::MAX >> (PAGES - part.len() / PAGE);
            record
                .own_pages
                .or(bits << ((part.start - chunk.start) / PAGE));
        }
    };
    if let Ok(page_map) = file::with_spare(PageMap::open) {
        let _ = page_map.for_each_run(heap::extent(), Pages::Private, note);
        return;
    }
    for (chunk, _) in spilled::chunks(heap::extent()).filter(|it| !it.1.is(SPILLED)) {
        let _ = pages::for_each_resident_run(chunk, note);
    }
}

/// Whether the program has written to nearly all of a chunk since it was spilled.
pub fn is_rewritten(record: &Chunk) -> bool {
    record.is(SPILLED) && record.own_pages.get().count_ones() >= REWRITTEN_PAGES
}

/// Takes new samples. The chunk must not be barred, so its own pages are readable.
pub fn is_cold(chunk: Extent, record: &Chunk, is_eager: bool) -> bool {
    let own = record.own_pages.get();
    if is_eager {
        return own != 0;
    }
    if own.count_ones() < LEAST_PAGES {
        record.parts.iter().for_each(|part| part.quiet.set(0));
        return false;
    }
    let parts = || record.parts.iter().zip(own.to_le_bytes());
    for ((part, own), extent) in parts().zip(chunk.pieces(CHUNK_BYTES / PARTS)) {
        sample(part, extent, own);
    }
    let pages_quiet_for = |collections: u16| -> u32 {
        let quiet = parts().filter(|(part, _)| part.quiet.get() >= collections);
        quiet.map(|(_, own)| own.count_ones()).sum()
    };
    let wait = 1 << record.writes.get().saturating_sub(FREE_WRITES).min(14);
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
