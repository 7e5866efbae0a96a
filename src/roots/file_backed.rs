//! The file-backed parts of the heap. The marker steps round them, and the pages that have been written
//! since are roots. So is the rest of a slab that is partly file-backed.

use super::memory::Reader;
use super::skip::SkipCause;
use crate::base::Extent;
use crate::heap::{self, chunks, occupancy};
use crate::os::maps::Mapping;
use crate::os::{Errno, Table};

pub fn find(runs: &mut Table<Extent>) -> Result<(), Errno> {
    runs.clear();
    if !chunks::any_is_file_backed() {
        return Ok(());
    }
    chunks::runs(heap::extent())
        .filter(|&(_, is_backed)| is_backed)
        .try_for_each(|(run, _)| runs.push(run))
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
