//! Which large shared mappings can hold pointers that this process needs. Scanning the others
//! would cost time, and would page them in.

use crate::base::relaxed::{Flag, Word};
use crate::base::{Address, Extent};
use crate::heap::{self, inherited};
use crate::os::HUGE_PAGE;
use crate::os::maps::{Backing, Mapping};

const BITS: usize = 4096;

/// A bit for each 2 MiB where rights may have been taken away. Many addresses share each.
static REPROTECTED: [Word; BITS / 64] = [const { Word::new(0) }; BITS / 64];
static HAS_DROPPED_PAGES: Flag = Flag::new(false);

fn bits_of(extent: Extent) -> impl Iterator<Item = (&'static Word, usize)> {
    let pieces = extent.start.0 / HUGE_PAGE..extent.end.0.div_ceil(HUGE_PAGE);
    pieces
        .take(BITS)
        .map(|piece| (&REPROTECTED[piece % BITS / 64], 1 << (piece % 64)))
}

fn is_reprotected(extent: Extent) -> bool {
    bits_of(extent).any(|(word, bit)| word.get() & bit != 0)
}

/// Called before the program changes the protection of `extent`.
pub extern "C" fn note_reprotected(extent: Extent) {
    bits_of(extent).for_each(|(word, bit)| _ = word.or(bit));
}

/// Called before the program moves `extent`, to where is not yet known.
pub extern "C" fn note_moved(extent: Extent) {
    if is_reprotected(extent) {
        note_reprotected(Extent::new(Address::NULL, BITS * HUGE_PAGE));
    }
}

/// Called before the program has pages taken out of its page tables.
pub extern "C" fn note_dropped(start: Address) {
    if !heap::extent().contains(start) {
        HAS_DROPPED_PAGES.set(true);
    }
}

pub fn after_fork_in_child() {
    HAS_DROPPED_PAGES.set(false);
}

/// Whether the program has only ever read this view of a file.
pub(super) fn is_only_read(mapping: &Mapping) -> bool {
    let is_file = matches!(mapping.backing, Backing::File | Backing::MemoryFile);
    is_file && mapping.protection == libc::PROT_READ && !is_reprotected(mapping.extent)
}

/// Whether the pages that are missing from the page tables can point only to old objects, since
/// this process has not touched them.
pub(super) fn untouched_pages_are_old() -> bool {
    inherited::is_set_apart() && !HAS_DROPPED_PAGES.get()
}
