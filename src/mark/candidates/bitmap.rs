//! A bit for each place in the heap at which an object can start.

use crate::base::{Address, Extent};
use crate::heap::{self, GRANULE};
use crate::os::{Errno, PAGE, Table};

const BITS: usize = u64::BITS as usize;
/// What one word stands for in the small space.
pub const WORD_SPAN: usize = BITS * GRANULE;

/// Granules come first, then pages. Addresses outside the heap that it was made for have no bit.
pub struct Bitmap {
    words: Table<u64>,
    heap: Extent,
}

impl Bitmap {
    pub const fn new() -> Self {
        Self {
            words: Table::new(),
            heap: Extent::EMPTY,
        }
    }

    /// Clears every bit, and gives the memory back.
    pub fn release(&mut self) {
        self.words.release_beyond(0);
        self.heap = Extent::EMPTY;
    }

    /// Must be new or released.
    pub fn cover(&mut self, heap: Extent) -> Result<(), Errno> {
        self.heap = heap;
        let words = self.index(heap.end).div_ceil(BITS);
        // SAFETY: zero is a word, and the pages have been given back since the table was last used.
        unsafe { self.words.extend_with_zeros(words) }.inspect_err(|_| self.release())
    }

    #[inline(always)]
    fn index(&self, address: Address) -> usize {
        let boundary = heap::boundary();
        (address.min(boundary) - self.heap.start) / GRANULE
            + (address.max(boundary) - boundary) / PAGE
    }

    fn address(&self, index: usize) -> Address {
        match index.checked_sub(self.index(heap::boundary())) {
            Some(page) => heap::boundary() + page * PAGE,
            None => self.heap.start + index * GRANULE,
        }
    }

    /// Where the bit for `address` lies, for a prefetch.
    #[inline(always)]
    pub fn place_of(&self, address: Address) -> Address {
        Address::of(self.words.as_ptr().wrapping_add(self.index(address) / BITS))
    }

    #[inline(always)]
    pub fn has(&self, start: Address) -> bool {
        let index = self.index(start);
        self.heap.contains(start) && self.words[index / BITS] >> (index % BITS) & 1 == 1
    }

    #[inline(always)]
    pub fn set(&mut self, start: Address, value: bool) {
        if self.heap.contains(start) {
            let index = self.index(start);
            let word = &mut self.words[index / BITS];
            *word = *word & !(1 << (index % BITS)) | u64::from(value) << (index % BITS);
        }
    }

    /// The words for the part of the small space that `extent` touches, each with its first address.
    pub fn small_words(&mut self, extent: Extent) -> impl Iterator<Item = (Address, &mut u64)> {
        let small = Extent::between(self.heap.start, heap::boundary());
        let extent = extent.widen_to(WORD_SPAN).intersect(small);
        let words = self
            .words
            .iter_mut()
            .skip((extent.start - small.start) / WORD_SPAN);
        extent.pieces(WORD_SPAN).map(|it| it.start).zip(words)
    }

    /// The first address from `from` on whose bit is set.
    pub fn next(&self, from: Address) -> Option<Address> {
        let from = from.max(self.heap.start);
        let unit = if from < heap::boundary() {
            GRANULE
        } else {
            PAGE
        };
        let first = self.index(from.align_up(unit));
        let words = self.words.iter().enumerate().skip(first / BITS);
        let mut masked =
            words.map(|(at, word)| (at, word & u64::MAX << first.saturating_sub(at * BITS)));
        let (at, word) = masked.find(|&(_, word)| word != 0)?;
        Some(self.address(at * BITS + word.trailing_zeros() as usize))
    }
}
