//! The file-backed parts of the heap. The marker steps round them, and the pages that have been written
//! since are roots. So is the rest of a slab that is partly file-backed.

use super::memory::Reader;
use super::skip::SkipCause;
use crate::base::Extent;
use crate::heap::{self, altered, chunks, occupancy};
use crate::os::maps::{Backing, Mapping};
use crate::os::{Errno, Table};

pub fn find(runs: &mut Table<Extent>) -> Result<(), Errno> {
    runs.clear();
    chunks::file_backed_runs(heap::extent()).try_for_each(|run| runs.push(run))
}

pub fn is_readable(runs: &[Extent], mappings: &[Mapping]) -> bool {
    let readable = mappings
        .iter()
        .filter(|it| it.backing != Backing::Unknown && it.allows(libc::PROT_READ))
        .map(|it| it.extent.len() - it.extent.without(runs).map(Extent::len).sum::<usize>());
    runs.is_empty()
        || readable.sum::<usize>() == runs.iter().map(|it| it.len()).sum() && !altered::any_guards()
}

/// Takes the runs out of `unscanned`, for full coverage.
pub fn include(runs: &[Extent], unscanned: &mut Table<Extent>) -> Result<(), Errno> {
    for index in 0..unscanned.len() {
        let whole = core::mem::replace(&mut unscanned[index], Extent::EMPTY);
        whole.without(runs).try_for_each(|it| unscanned.push(it))?;
    }
    unscanned.retain(|it| !it.is_empty());
    Ok(())
}

/// Goes in address order, so that the reader finds the pointers that lie across two parts.
pub fn scan(runs: &[Extent], mappings: &[Mapping], reader: &mut Reader) -> Result<(), SkipCause> {
    let scan_margin = |reader: &mut Reader, margin: Extent| {
        margin
            .without(runs)
            .try_for_each(|part| reader.scan_copies(part, |_, _| Ok(())))
    };
    for &run in runs {
        let wide = occupancy::with_margins(run);
        scan_margin(reader, Extent::between(wide.start, run.start))?;
        let first = mappings.partition_point(|it| it.extent.end <= run.start);
        mappings[first..]
            .iter()
            .take_while(|it| it.extent.start < run.end)
            .try_for_each(|it| reader.scan_written(it, it.extent.intersect(run)))?;
        scan_margin(reader, Extent::between(run.end, wide.end))?;
    }
    Ok(())
}
