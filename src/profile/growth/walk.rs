//! Following pointers after a marking, with marks of its own so that the collector's are left alone.
//! It reads only aligned words, which is enough to explain a program though not to collect it.

use crate::arch::cpu;
use crate::base::{Address, Extent, KIB, WORD};
use crate::heap::origin::Origin;
use crate::heap::state::Flags;
use crate::heap::{self, GRANULE, Object, View};
use crate::mark::scan::ADDRESS_BITS;
use crate::os::{Errno, PAGE, Table};

/// More objects than this waiting for their turn are passed over.
const MOST_WAITING: usize = 1 << 20;
const PREFETCH_DISTANCE: usize = 8;

#[derive(Clone, Copy)]
pub enum Mark {
    Seen = 0,
    PointedAt = 1,
}

pub struct Walk {
    /// Both marks for each granule of the small space, and then for each page of the large.
    marks: Table<u64>,
    /// Objects, each with a number for the walker's own use.
    queue: Table<(Address, u32)>,
    taken: usize,
    heap: Extent,
}

impl Walk {
    pub const fn new() -> Self {
        Self {
            marks: Table::new(),
            queue: Table::new(),
            taken: 0,
            heap: Extent::EMPTY,
        }
    }

    pub fn begin(&mut self) -> Result<(), Errno> {
        (self.heap, self.taken) = (heap::extent(), 0);
        self.queue.clear();
        self.marks.clear();
        let words = self.bit(self.heap.end, Mark::PointedAt) / 64 + 1;
        self.marks.resize(words, 0)
    }

    pub fn release(&mut self) {
        self.marks.release_beyond(256 * KIB);
        self.queue.release_beyond(256 * KIB);
    }

    fn bit(&self, start: Address, mark: Mark) -> usize {
        let small = start.min(heap::boundary());
        2 * ((small - self.heap.start) / GRANULE + (start - small) / PAGE) + mark as usize
    }

    pub fn has(&self, start: Address, mark: Mark) -> bool {
        let bit = self.bit(start, mark);
        self.marks[bit / 64] >> (bit % 64) & 1 == 1
    }

    /// Tells whether the mark is new.
    pub fn set(&mut self, start: Address, mark: Mark) -> bool {
        let (bit, is_new) = (self.bit(start, mark), !self.has(start, mark));
        self.marks[bit / 64] |= 1 << (bit % 64);
        is_new
    }

    pub fn push(&mut self, object: Object, note: u32) {
        if self.queue.len() - self.taken < MOST_WAITING && !object.flags().has(Flags::POINTER_FREE)
        {
            let _ = self.queue.push((object.extent.start, note));
        }
    }

    /// The oldest first, so that paths are short.
    pub fn pop(&mut self) -> Option<(Object, u32)> {
        if self.taken >= 1024 && self.taken * 2 >= self.queue.len() {
            self.queue.copy_within(self.taken.., 0);
            self.queue.truncate(self.queue.len() - self.taken);
            self.taken = 0;
        }
        let (start, note) = *self.queue.get(self.taken)?;
        self.taken += 1;
        // Most of a walk's time would be cache misses.
        if let Some((later, _)) = self.queue.get(self.taken + PREFETCH_DISTANCE) {
            cpu::prefetch(*later);
        }
        Some((Object::containing(start)?, note))
    }

    pub fn drop_waiting(&mut self) {
        self.queue.clear();
        self.taken = 0;
    }

    /// The object that `word` points into, in any state.
    #[inline(always)]
    pub fn target(&self, word: usize) -> Option<Object> {
        let address = Address(word & ADDRESS_BITS);
        self.heap
            .contains(address)
            .then(|| Object::containing(address))?
    }
}

/// That of a small object lies in its slot, which the program may have protected.
#[inline(always)]
pub fn origin_of(object: Object, heap: View) -> Option<Origin> {
    let last = Extent::between(object.extent.end - WORD, object.extent.end);
    (object.is_large() || heap.readable(last).next().is_some()).then(|| object.origin())
}

/// The parts of an object that can be read, as words.
#[inline(always)]
pub fn contents(object: Object, heap: View<'_>) -> impl Iterator<Item = &[usize]> {
    heap.readable(object.extent).map(|part| {
        // SAFETY: the part is readable, nobody runs, and objects and pages start at whole words.
        unsafe { core::slice::from_raw_parts(part.start.as_ptr(), part.len() / WORD) }
    })
}
