//! Choosing the chunks to write. The world must be stopped, and the heap just collected.

use super::files::Files;
use super::obstacles::MOST_MAPPINGS;
use super::warmth::is_cold;
use crate::base::{Address, Extent};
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
    flag_affordable_runs(into, wanted.mappings);
    into.clear();
    for (chunk, record) in all().filter(|it| it.1.is(CHOSEN)) {
        if into.push(chunk).is_err() {
            record.clear(CHOSEN);
        }
    }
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

/// The fewer mappings are left, the longer a run must be that cuts one in two. A shorter run takes
/// the rest of that mapping with it, if that is little.
fn flag_affordable_runs(chunks: &[Extent], mut mappings: usize) {
    let mut has_any = false;
    for run in chunks.chunk_by(|a, b| a.end == b.start) {
        // With none left, one run stays for the refusal to be about.
        if mappings >= MOST_MAPPINGS && has_any {
            return;
        }
        let least = CHUNK_BYTES << (mappings * 6 / MOST_MAPPINGS).min(5);
        let mut run = Extent::between(run[0].start, run[run.len() - 1].end);
        if run.len() < least {
            run = with_rest_of_mappings(run, least);
        }
        let cuts = usize::from(is_cut(run.start)) + usize::from(is_cut(run.end));
        if cuts == 0 || run.len() >= least || mappings >= MOST_MAPPINGS {
            spilled::chunks(run).for_each(|(_, record)| _ = record.set(CHOSEN));
            // The mapping of the state bytes is cut too.
            mappings += 2 * cuts;
            has_any = true;
        }
    }
}

/// Widens `run` over spilled chunks to where their mappings end, if that is within `most` bytes.
fn with_rest_of_mappings(run: Extent, most: usize) -> Extent {
    let is_movable = |at| spilled::chunk_at(at).is_some_and(|it| it.is(SPILLED) && !it.is(BARRED));
    let mut wide = run;
    while is_cut(wide.start) && is_movable(wide.start - 1) && run.start - wide.start < most {
        wide.start = wide.start - CHUNK_BYTES;
    }
    while is_cut(wide.end) && is_movable(wide.end) && wide.end - run.end < most {
        wide.end = wide.end + CHUNK_BYTES;
    }
    match is_cut(wide.start) || is_cut(wide.end) {
        true => run,
        false => wide,
    }
}

/// Whether the chunks on both sides of `edge` are in the same file, or both in none.
fn is_cut(edge: Address) -> bool {
    let file = |address| {
        let record = spilled::chunk_at(address).filter(|it| it.is(SPILLED));
        record.map(|it| it.file.get())
    };
    file(edge - 1) == file(edge)
}
