//! `mark-dont-sweep`: no sweep and no free list; whatever is unmarked is free.
//!
//! A roving pointer crosses the heap once between collections, merging unmarked neighbours into
//! holes. It marks what it hands out, and also the holes that are too small for the request. When
//! it reaches the end every block is marked, so flipping the meaning of the bit unmarks them all
//! at once, and a collection only has to mark from the roots.

use super::collector::{Collector, CollectorStatistics, Cycle, Goal};
use super::marker::Marker;
use crate::Value;
use crate::header::Header;
use crate::memory::{Address, Memory, Region};

pub struct MarkDontSweep {
    /// The hole being filled. Its top is the roving pointer: every block below is marked.
    hole: Region,
    /// The value of the bit that means "marked" at present.
    marked: bool,
    marker: Marker,
    words: usize,
}

impl MarkDontSweep {
    pub fn new(memory: &Memory) -> Self {
        let words = memory.words();
        Self {
            hole: Region::new(0..words),
            marked: true,
            marker: Marker::default(),
            words,
        }
    }

    /// Gives up the rest of this hole and roves to the next. False at the end of the heap.
    fn next_hole(&mut self, memory: &Memory) -> bool {
        let rest = self.hole.unused();
        if !rest.is_empty() {
            memory.set_free(rest.clone());
            memory.update_header(rest.start, |header| header.with_mark(self.marked));
        }
        let start = self.skip(memory, rest.end, self.marked);
        let end = self.skip(memory, start, !self.marked);
        self.hole = Region::new(start..end);
        start < end
    }

    /// Where the run of blocks with this mark bit, beginning at `start`, ends.
    fn skip(&self, memory: &Memory, start: Address, bit: bool) -> Address {
        let mut blocks = memory.blocks(start..self.words).map(|block| block.start);
        blocks
            .find(|&block| memory.header(block).mark() != bit)
            .unwrap_or(self.words)
    }
}

impl Collector for MarkDontSweep {
    #[inline]
    fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address> {
        loop {
            if let Some(object) = self.hole.bump(words) {
                memory.set_header(object, header.with_mark(self.marked));
                return Some(object);
            }
            if !self.next_hole(memory) {
                return None;
            }
        }
    }

    fn collect(&mut self, memory: &Memory, roots: &mut [Value], _: Goal) -> Cycle {
        // Only a collection that the program asked for finds the rover short of the end.
        while self.next_hole(memory) {}
        self.marked = !self.marked;
        self.hole = Region::new(0..0);
        Cycle::major(self.marker.mark(memory, roots, self.marked))
    }

    fn statistics(&self) -> CollectorStatistics {
        CollectorStatistics::with_capacity(self.words)
    }
}
