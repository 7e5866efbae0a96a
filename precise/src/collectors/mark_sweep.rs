//! `mark-sweep`: objects never move, and free space is a list threaded through the heap itself.
//!
//! Allocation searches the list and splits the block it finds. A collection marks what is
//! reachable, then sweeps the whole heap, merging each run of unmarked neighbours into one block
//! of a new list in address order.

use std::ops::Range;

use super::collector::{Collector, CollectorStatistics, Cycle, Goal};
use super::marker::Marker;
use crate::Value;
use crate::header::Header;
use crate::memory::{Address, MIN_OBJECT_WORDS, Memory};

pub struct MarkSweep {
    free: FreeList,
    fit: Fit,
    marker: Marker,
    words: usize,
}

impl MarkSweep {
    pub fn new(memory: &Memory, fit: Fit) -> Self {
        Self {
            free: FreeList::whole_heap(memory),
            fit,
            marker: Marker::default(),
            words: memory.words(),
        }
    }
}

impl Collector for MarkSweep {
    #[inline]
    fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address> {
        let object = self.free.take(memory, words, self.fit)?;
        memory.set_header(object, header);
        Some(object)
    }

    fn collect(&mut self, memory: &Memory, roots: &mut [Value], _: Goal) -> Cycle {
        let live_words = self.marker.mark(memory, roots, true);
        self.free = FreeList::EMPTY;
        sweep(memory, Header::mark, |run| self.free.append(memory, run));
        Cycle::major(live_words)
    }

    fn statistics(&self) -> CollectorStatistics {
        CollectorStatistics::with_capacity(self.words)
    }
}

/// Unmarks the blocks that are to be kept, and reports each longest run of others, lowest first.
pub fn sweep(
    memory: &Memory,
    keep: impl Fn(Header) -> bool,
    mut reclaim: impl FnMut(Range<Address>),
) {
    let mut run_start = 0;
    for block in memory.blocks(0..memory.words()) {
        let header = memory.header(block.start);
        if keep(header) {
            memory.set_header(block.start, header.with_mark(false));
            if run_start < block.start {
                reclaim(run_start..block.start);
            }
            run_start = block.end;
        }
    }
    if run_start < memory.words() {
        reclaim(run_start..memory.words());
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    /// The first block that is large enough.
    First,
    /// The smallest block that is large enough.
    Best,
}

/// Free blocks, each of which holds the address of the next in the word after its header.
#[derive(Clone, Copy)]
pub struct FreeList {
    first: Address,
    last: Address,
}

/// Ends a list, and stands for the predecessor of its first block.
const NONE: Address = Address::MAX;

impl FreeList {
    pub const EMPTY: Self = Self {
        first: NONE,
        last: NONE,
    };

    pub fn whole_heap(memory: &Memory) -> Self {
        let mut list = Self::EMPTY;
        list.append(memory, 0..memory.words());
        list
    }

    /// A single word has no room for a link: it stays off the list until a sweep merges it.
    pub fn append(&mut self, memory: &Memory, cells: Range<Address>) {
        memory.set_free(cells.clone());
        if cells.len() >= MIN_OBJECT_WORDS {
            self.link(memory, self.last, cells.start);
            self.link(memory, cells.start, NONE);
        }
    }

    /// Removes the first block, whole.
    pub fn pop(&mut self, memory: &Memory) -> Option<Address> {
        let block = self.first;
        (block != NONE).then(|| {
            self.link(memory, NONE, next(memory, block));
            block
        })
    }

    /// Cuts `words` from the high end of a block, so that the rest keeps its place in the list.
    #[inline(always)]
    pub fn take(&mut self, memory: &Memory, words: usize, fit: Fit) -> Option<Address> {
        let Found {
            previous,
            block,
            spare,
        } = self.find(memory, words, fit)?;
        if spare < MIN_OBJECT_WORDS {
            self.link(memory, previous, next(memory, block));
        }
        memory.set_free(block..block + spare);
        Some(block + spare)
    }

    #[inline(always)]
    fn find(&self, memory: &Memory, words: usize, fit: Fit) -> Option<Found> {
        let mut best: Option<Found> = None;
        let (mut previous, mut block) = (NONE, self.first);
        while block != NONE {
            if let Some(spare) = memory.block_words(block).checked_sub(words) {
                let found = Found {
                    previous,
                    block,
                    spare,
                };
                if fit == Fit::First || spare == 0 {
                    return Some(found);
                }
                if best.as_ref().is_none_or(|best| spare < best.spare) {
                    best = Some(found);
                }
            }
            (previous, block) = (block, next(memory, block));
        }
        best
    }

    fn link(&mut self, memory: &Memory, from: Address, to: Address) {
        match from {
            NONE => self.first = to,
            _ => memory.set(from + 1, Value::from_bits(to as u64)),
        }
        if to == NONE {
            self.last = from;
        }
    }
}

struct Found {
    previous: Address,
    block: Address,
    spare: usize,
}

fn next(memory: &Memory, block: Address) -> Address {
    memory.get(block + 1).bits() as Address
}
