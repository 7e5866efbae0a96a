//! Taking note of the pointers in some roots, for a marker that will not be able to read them.

use super::garbage::Marker;
use super::scan::{self, ADDRESS_BITS, Filter, Kernel};
use crate::arch::vector::Narrow;
use crate::base::{Address, Extent, WORD};
use crate::config::Pointers;
use crate::heap::{self, Object};
use crate::os::{Errno, Table};

pub struct Recorder {
    filter: Filter,
    words: Table<Address>,
    outcome: Result<(), Errno>,
}

impl Recorder {
    pub fn new(pointers: Pointers) -> Self {
        Self {
            filter: Filter::new(heap::extent(), pointers),
            words: Table::new(),
            outcome: Ok(()),
        }
    }

    /// The words to scan in place of the roots.
    pub fn finish(self) -> Result<Table<Address>, Errno> {
        self.outcome.map(|()| self.words)
    }

    fn note(&mut self, word: Address) {
        self.outcome = self.outcome.and(self.words.push(word));
    }
}

impl Marker for Recorder {
    unsafe fn scan(&mut self, range: Extent) {
        if range.len() < WORD {
            return;
        }
        let filter = self.filter;
        // SAFETY: the caller's promise, each hit lies in the range, and every processor has these vectors.
        unsafe {
            scan::for_each_hit(Kernel::<Narrow>::new(&filter), &filter, range, |at| {
                let word: Address = at.load();
                // Only an aligned word may carry a tag.
                if word.0 <= ADDRESS_BITS || at.is_aligned(WORD) {
                    self.note(word);
                }
            });
        }
    }

    fn keep(&mut self, object: Object) {
        self.note(object.extent.start);
    }
}
