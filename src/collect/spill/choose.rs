//! Choosing the chunks to write. The world must be stopped, and the heap just collected.

use super::files::Files;
use super::obstacles::MOST_MAPPINGS;
use super::warmth::is_cold;
use crate::base::Extent;
use crate::heap::spilled::{self, BARRED, CHOSEN, CHUNK_BYTES, Chunk, SPILLED};
use crate::heap::{self, tenure};
use crate::os::Table;

#[derive(Clone, Copy)]
pub struct Wanted {
    /// Every chunk counts as cold.
    pub is_eager: bool,
    /// Without it, only the remains of sparse files are chosen.
    pub cold: bool,
    /// How many the process has.
    pub mappings: usize,
}

/// The own pages must have been found.
pub fn chunks(wanted: Wanted, files: &Files, into: &mut Table<Extent>) {
    let all = || spilled::chunks(heap::extent().shrink_to(CHUNK_BYTES));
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
