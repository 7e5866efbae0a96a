//! Choosing the chunks to write. The world must be stopped, and the heap just collected.
//!
//! A chunk is *cold* once a sample of its pages has stayed the same from one collection to the
//! next. Each time that it has to be written again it must stay so for longer, which bounds the
//! writes that data in use can cause. Reads do not count: the kernel keeps what is read in its cache.

use super::files::Files;
use super::obstacles::MOST_MAPPINGS;
use crate::base::Extent;
use crate::base::hash::mix;
use crate::heap::spilled::{self, BARRED, CHOSEN, CHUNK_BYTES, Chunk, SPILLED};
use crate::heap::{self, tenure};
use crate::os::pages::{self, PageMap, Pages};
use crate::os::{PAGE, Table, file};

const PAGES: usize = CHUNK_BYTES / PAGE;
const _: () = assert!(PAGES == usize::BITS as usize);
/// Fewer pages are not worth writing a whole chunk.
const LEAST_PAGES: u32 = 8;
const SAMPLE_EVERY: usize = 8;
/// So many writes cost no further wait. A runtime's own collector rewrites even what has leaked.
const FREE_WRITES: u8 = 3;

#[derive(Clone, Copy)]
pub struct Wanted {
    /// Every chunk counts as cold.
    pub is_eager: bool,
    /// Without it, only the remains of sparse files are chosen.
    pub cold: bool,
    /// How many the process has.
    pub mappings: usize,
}

pub fn chunks(wanted: Wanted, files: &Files, into: &mut Table<Extent>) {
    let all = || spilled::chunks(heap::extent().shrink_to(CHUNK_BYTES));
    if wanted.cold {
        find_own_pages();
    }
    for (chunk, record) in all().filter(|it| !it.1.is(BARRED)) {
        let is_left_over = record.is(SPILLED) && files.is_sparse(record.file.get());
        if (is_left_over || wanted.cold && is_cold(chunk, record, wanted.is_eager))
            && into.push(chunk).is_ok()
            && !record.is(SPILLED)
        {
            tenure::sweep(chunk);
        }
    }
    tenure::count_free();
    retain(into, |chunk, record| {
        let in_use = tenure::bytes_in_use(chunk, record.free_bytes.get() as usize);
        in_use.is_some_and(|bytes| {
            record.is(SPILLED) || bytes >= CHUNK_BYTES / 4 + tenure::spared_bytes(chunk)
        })
    });
    drop_short_runs(into, wanted.mappings);
    let records = into.iter().filter_map(|it| spilled::chunk_at(it.start));
    records.for_each(|record| _ = record.set(CHOSEN));
}

fn retain(chunks: &mut Table<Extent>, mut stays: impl FnMut(Extent, &Chunk) -> bool) {
    let mut kept = 0;
    for index in 0..chunks.len() {
        let chunk = chunks[index];
        chunks[kept] = chunk;
        kept += usize::from(spilled::chunk_at(chunk.start).is_some_and(|it| stays(chunk, it)));
    }
    chunks.truncate(kept);
}

/// Each run takes up to four mappings. The fewer are left, the longer it must be.
fn drop_short_runs(chunks: &mut Table<Extent>, mappings: usize) {
    let (mut from, mut kept, mut mappings) = (0, 0, mappings);
    while let Some(run) = chunks[from..].chunk_by(|a, b| a.end == b.start).next() {
        let len = run.len();
        // With none left, one run stays for the refusal to be about.
        let has_room = mappings < MOST_MAPPINGS || kept == 0;
        if has_room && len >= 1 << (mappings * 6 / MOST_MAPPINGS).min(5) {
            chunks.copy_within(from..from + len, kept);
            (kept, mappings) = (kept + len, mappings + 4);
        }
        from += len;
    }
    chunks.truncate(kept);
}

/// Sets `own_pages` in every record. Without the page map, none are known in a spilled chunk.
fn find_own_pages() {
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

/// Takes a new fingerprint. The chunk must not be barred, so its own pages are readable.
fn is_cold(chunk: Extent, record: &Chunk, is_eager: bool) -> bool {
    let own = record.own_pages.get();
    if own.count_ones() < LEAST_PAGES {
        record.quiet.set(0);
        return false;
    }
    let pages = chunk.pieces(PAGE).enumerate();
    let sample = pages
        .filter(|(index, _)| own >> index & 1 == 1)
        .step_by(SAMPLE_EVERY);
    let fingerprint = sample.fold(own as u64, |hash, (_, page)| {
        // SAFETY: see above.
        let words = unsafe { &*page.start.as_ptr::<[u64; PAGE / 8]>() };
        // Sums can be taken many at a time, and a change that keeps one only costs a write.
        mix(
            hash,
            words.iter().fold(0, |sum, &word| word.wrapping_add(sum)),
        )
    }) as u32;
    let is_same = record.fingerprint.replace(fingerprint) == fingerprint;
    let quiet = if is_same {
        record.quiet.get().saturating_add(1)
    } else {
        0
    };
    record.quiet.set(quiet);
    is_eager || quiet >= 1 << record.writes.get().saturating_sub(FREE_WRITES).min(15)
}
