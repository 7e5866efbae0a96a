//! Choosing the chunks to write, from a heap that has just been collected.

use super::chunk::Chunk;
use super::files::Files;
use super::obstacles::MOST_MAPPINGS;
use super::warmth::is_cold;
use crate::base::{Address, Extent, Stopped};
use crate::heap::chunks::CHUNK_BYTES;
use crate::heap::{self, occupancy};
use crate::os::Table;
use crate::pace::Scope;

/// The own pages must have been found. `mappings` is how many the process has.
pub fn chunks(
    stopped: &Stopped,
    scope: Scope,
    mappings: usize,
    files: &Files,
    into: &mut Table<Extent>,
) {
    let all = || Chunk::within(heap::extent().shrink_to(CHUNK_BYTES));
    for chunk in all().filter(|it| !it.is_altered()) {
        let is_left_over = chunk.is_spilled() && files.is_sparse(chunk.file.get());
        if (is_left_over || scope == Scope::Cold && is_cold(stopped, chunk))
            && into.push(chunk.extent).is_ok()
            && !chunk.is_spilled()
        {
            occupancy::sweep(stopped, chunk.extent);
        }
    }
    Chunk::count_free(stopped);
    // Tenure would keep spared garbage for good.
    let least = |chunk: Chunk| CHUNK_BYTES / 4 + occupancy::unreached_bytes(stopped, chunk.extent);
    let is_full_enough = |chunk: Chunk| {
        chunk
            .bytes_in_use(stopped)
            .is_some_and(|it| chunk.is_spilled() || it >= least(chunk))
    };
    into.retain(|extent| Chunk::at(extent.start).is_some_and(is_full_enough));
    flag_affordable_runs(into, mappings);
    into.clear();
    for chunk in all().filter(|it| it.is_chosen()) {
        chunk.set_chosen(into.push(chunk.extent).is_ok());
    }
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
            Chunk::within(run).for_each(|chunk| chunk.set_chosen(true));
            // The mapping of the state bytes is cut too.
            mappings += 2 * cuts;
            has_any = true;
        }
    }
}

/// Widens `run` over spilled chunks to where their mappings end, if that is within `most` bytes.
fn with_rest_of_mappings(run: Extent, most: usize) -> Extent {
    let is_movable = |at| Chunk::at(at).is_some_and(|it| it.is_spilled() && !it.is_altered());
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
        Chunk::at(address)
            .filter(|it| it.is_spilled())
            .map(|it| it.file.get())
    };
    file(edge - 1) == file(edge)
}
