//! Passing over the unused stretches of a vast anonymous mapping.
//!
//! Before Linux 6.7 the page map costs eight bytes for every page, used or not. `mincore` is many
//! times quicker, but takes a page in swap for an untouched one.

use crate::base::{Extent, MIB};
use crate::os::file::{self, File};
use crate::os::pages::{self, PageMap, Pages};
use crate::os::{Errno, process};

const STRETCH: usize = 16 * MIB;
/// A word has a bit for each of its stretches.
const PIECE: usize = u64::BITS as usize * STRETCH;

/// As [`PageMap::for_each_part`], for the written pages in `extent`, which no file backs.
pub fn for_each_written_run(
    page_map: &PageMap,
    extent: Extent,
    mut visit: impl FnMut(Extent, bool),
) -> Result<(), Errno> {
    let mut rest = extent;
    while page_map.reads_every_entry() && rest.len() >= PIECE / 4 {
        let piece = Extent::new(rest.start, rest.len().min(PIECE));
        let Some(used) = used_stretches(piece) else {
            break;
        };
        for (index, stretch) in piece.pieces(STRETCH).enumerate() {
            if used >> index & 1 != 0 {
                page_map.for_each_part(stretch, Pages::Private, &mut visit)?;
            }
        }
        rest.start = piece.end;
    }
    if rest.is_empty() {
        return Ok(());
    }
    page_map.for_each_part(rest, Pages::Private, visit)
}

fn used_stretches(piece: Extent) -> Option<u64> {
    let mut used = 0;
    pages::for_each_resident_run(piece, |run| {
        let [first, last] = [run.start, run.end - 1].map(|at| (at - piece.start) / STRETCH);
        used |= (u64::MAX << first) & (u64::MAX >> (63 - last));
    })
    .ok()?;
    // Asked last, as a page may go to swap at any time. Stopped threads bring none back.
    (!may_have_swapped_pages()).then_some(used)
}

fn may_have_swapped_pages() -> bool {
    let status = || file::with_spare(|| File::open(c"/proc/thread-self/status"));
    process::swap_is_in_use() && status().and_then(|it| it.fields(["VmSwap:"])) != Ok([Some(0)])
}
