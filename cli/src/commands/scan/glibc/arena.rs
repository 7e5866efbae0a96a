//! `struct malloc_state`. Its start has had three shapes; from the bins on it has always been:
//! two links for each of 127 bins, a bitmap, and the next arena of a ring.

use super::HEAP_ALIGNMENT;
use super::chunks::{Area, HEADER};
use crate::commands::scan::modules::is_libc;
use crate::commands::scan::spans::{Span, WORD};
use crate::commands::scan::target::{ADDRESS_END, Backing, Memory};
use crate::commands::scan::window::word_at;

/// Where the bins start: in 2.27 to 2.42, before that, and without fast bins. The order matters,
/// since a smaller offset finds an empty bin in a larger shape too.
const BINS_OFFSETS: [u64; 3] = [112, 104, 24];
/// From the first bin to the last, which is never used, and from that to the next arena's address.
const LAST_BIN: u64 = 126 * 2 * WORD;
const NEXT: u64 = 4 * WORD;
const AFTER_NEXT: u64 = 5 * WORD;
const FAST_BINS: u64 = 10;
/// The sizes of `heap_info`, which a thread's arena follows.
const HEAP_HEADERS: [u64; 2] = [32, 48];
const NONCONTIGUOUS: u64 = 2 << 32;

#[derive(Clone, Copy)]
pub struct Arena {
    address: u64,
    bins: u64,
}

/// An empty bin links to itself, as if it were a chunk.
fn is_empty_bin(address: u64, links: [u64; 2]) -> bool {
    links == [address.wrapping_sub(HEADER); 2]
}

impl Arena {
    /// In the C library's data, or in that of a static program.
    pub fn find_main(memory: &Memory) -> Option<Self> {
        let data = memory.regions.iter().rev();
        let data = data.filter(|it| it.is_writable && matches!(it.backing, Backing::File { .. }));
        let mut data = Vec::from_iter(data);
        data.sort_by_key(
            |region| !matches!(&region.backing, Backing::File { path, .. } if is_libc(path)),
        );
        let mut window = memory.window();
        data.iter().find_map(|region| {
            let mut found = None;
            for span in memory.written.within(region.span.clone()) {
                window.for_each_piece(span, |start, bytes| {
                    for (bin, word) in (start..).step_by(8).zip(bytes.chunks_exact(8)) {
                        if found.is_none() && word_at(word, 0) == bin.wrapping_sub(HEADER) {
                            found = Self::with_last_bin(memory, bin);
                        }
                    }
                });
            }
            found
        })
    }

    fn with_last_bin(memory: &Memory, bin: u64) -> Option<Self> {
        is_empty_bin(bin, [bin, bin + WORD].map(|at| memory.word(at))).then_some(())?;
        let (bins, next) = (bin.checked_sub(LAST_BIN)?, memory.word(bin + NEXT));
        let offset = match Self::of_threads(memory, next) {
            Some(next) => next.bins - next.address,
            None => bins
                .checked_sub(next)
                .filter(|it| BINS_OFFSETS.contains(it))?,
        };
        let address = bins.checked_sub(offset)?;
        Some(Self { address, bins })
    }

    /// A thread's arena follows the header of its first heap, which points to it.
    pub fn of_threads(memory: &Memory, address: u64) -> Option<Self> {
        let header = address % HEAP_ALIGNMENT;
        let is_placed = address < ADDRESS_END && HEAP_HEADERS.contains(&header);
        (is_placed && memory.word(address - header) == address).then_some(())?;
        let mut starts = BINS_OFFSETS.iter().map(|offset| address + offset);
        let bins = starts.find(|bins| {
            let last = bins + LAST_BIN;
            is_empty_bin(last, [last, last + WORD].map(|at| memory.word(at)))
        })?;
        Some(Self { address, bins })
    }

    pub fn span(&self) -> Span {
        self.address..self.bins + LAST_BIN + NEXT + AFTER_NEXT
    }

    pub fn is_contiguous(&self, memory: &Memory) -> bool {
        memory.word(self.address) & NONCONTIGUOUS == 0
    }

    fn top_field(&self) -> u64 {
        self.bins - 2 * WORD
    }

    pub fn top(&self, memory: &Memory) -> u64 {
        memory.word(self.top_field())
    }

    /// The first chunk of each, or zero.
    pub fn fast_bins(&self, memory: &Memory) -> Vec<u64> {
        let first = self.top_field().checked_sub(FAST_BINS * WORD);
        let fields = first.filter(|&first| first > self.address).into_iter();
        let fields = fields.flat_map(|first| (first..self.top_field()).step_by(8));
        fields.map(|field| memory.word(field)).collect()
    }
}

impl Area {
    pub(super) fn with_top(mut self, top: u64, arena: &Arena) -> Self {
        if top >= self.first && top.is_multiple_of(HEADER) && top < self.span.end {
            (self.top, self.top_field) = (top, Some(arena.top_field()));
        }
        self
    }
}
