//! What the program has done to its shared mappings, which tells where they can hold its pointers.

use crate::base::relaxed::Word;
use crate::base::{Address, Extent};
use crate::heap;
use crate::os::HUGE_PAGE;
use crate::os::maps::{Backing, Mapping};

const BITS: usize = 4096;

/// A bit for each 2 MiB of address space. Many addresses share each.
struct Places([Word; BITS / 64]);

impl Places {
    const fn new() -> Self {
        Self([const { Word::new(0) }; BITS / 64])
    }

    fn bits_of(&self, extent: Extent) -> impl Iterator<Item = (&Word, usize)> {
        let pieces = extent.start.0 / HUGE_PAGE..extent.end.0.div_ceil(HUGE_PAGE);
        pieces
            .take(BITS)
            .map(|piece| (&self.0[piece % BITS / 64], 1 << (piece % 64)))
    }

    fn add(&self, extent: Extent) {
        self.bits_of(extent)
            .for_each(|(word, bit)| _ = word.or(bit));
    }

    fn may_overlap(&self, extent: Extent) -> bool {
        self.bits_of(extent)
            .any(|(word, bit)| word.get() & bit != 0)
    }
}

/// Where rights may have been taken away.
static REPROTECTED: Places = Places::new();
/// Where pages may have been taken out of the page tables.
static DROPPED: Places = Places::new();

/// Called before the program changes the protection of `extent`.
pub fn note_reprotected(extent: Extent) {
    REPROTECTED.add(extent);
}

/// Called before the program moves `extent`, to where is not yet known.
pub fn note_moved(extent: Extent) {
    let affected = [&REPROTECTED, &DROPPED]
        .into_iter()
        .filter(|it| it.may_overlap(extent));
    affected.for_each(|places| places.add(Extent::new(Address::NULL, BITS * HUGE_PAGE)));
}

/// Called before the program has pages taken out of its page tables.
pub fn note_dropped(extent: Extent) {
    if !heap::extent().contains(extent.start) {
        DROPPED.add(extent);
    }
}

pub fn after_fork_in_child() {
    DROPPED.0.iter().for_each(|word| word.set(0));
}

/// Whether the program has only ever read this view of a file.
pub(super) fn is_only_read(mapping: &Mapping) -> bool {
    mapping.backing != Backing::SharedAnonymous
        && mapping.protection == libc::PROT_READ
        && !REPROTECTED.may_overlap(mapping.extent)
}

pub fn may_have_dropped_pages(extent: Extent) -> bool {
    DROPPED.may_overlap(extent)
}
