//! `mark-compact`: live objects slide to the bottom of the heap and keep their order.
//!
//! The top third of the heap is a relocation table with one entry for every two words below it.
//! No object is shorter than two words, so each has an entry to itself. After marking, one pass
//! writes every object's new address in the table, and a second rewrites pointers and slides.

use std::ops::Range;

use super::collector::{Collector, CollectorStatistics, Cycle, Goal};
use super::marker::Marker;
use crate::Value;
use crate::header::Header;
use crate::memory::{Address, MIN_OBJECT_WORDS, Memory, Region};

pub struct MarkCompact {
    space: Region,
    compactor: Compactor,
}

impl MarkCompact {
    pub fn new(memory: &Memory) -> Self {
        let compactor = Compactor::new(memory);
        Self {
            space: Region::new(compactor.space()),
            compactor,
        }
    }
}

impl Collector for MarkCompact {
    fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address> {
        self.space
            .bump(words)
            .inspect(|&object| memory.set_header(object, header))
    }

    fn collect(&mut self, memory: &Memory, roots: &mut [Value], _: Goal) -> Cycle {
        self.space.top = self.compactor.compact(memory, roots, &[self.space.used()]);
        Cycle::major(self.space.used().len())
    }

    fn statistics(&self) -> CollectorStatistics {
        CollectorStatistics::with_capacity(self.space.words())
    }
}

pub struct Compactor {
    table: Address,
    marker: Marker,
}

impl Compactor {
    pub fn new(memory: &Memory) -> Self {
        let table_words = memory.words().div_ceil(MIN_OBJECT_WORDS + 1);
        Self {
            table: memory.words() - table_words,
            marker: Marker::default(),
        }
    }

    /// The cells that are left for objects.
    pub fn space(&self) -> Range<Address> {
        0..self.table
    }

    /// Slides the live objects of `areas`, which ascend, down to cell 0. Returns where they end.
    pub fn compact(
        &mut self,
        memory: &Memory,
        roots: &mut [Value],
        areas: &[Range<Address>],
    ) -> Address {
        self.marker.mark(memory, roots, true);

        let mut top = 0;
        for_each_marked(memory, areas, |object| {
            memory.set(self.entry(object.start), memory.reference(top));
            top += object.len();
        });

        for root in roots {
            *root = self.relocated(memory, *root);
        }
        let mut top = 0;
        for_each_marked(memory, areas, |object| {
            for slot in memory.slots(object.start) {
                memory.set(slot, self.relocated(memory, memory.get(slot)));
            }
            memory.update_header(object.start, |header| header.with_mark(false));
            memory.copy(object.start, top, object.len());
            top += object.len();
        });
        top
    }

    fn entry(&self, object: Address) -> Address {
        self.table + object / MIN_OBJECT_WORDS
    }

    fn relocated(&self, memory: &Memory, value: Value) -> Value {
        memory
            .target(value)
            .map_or(value, |object| memory.get(self.entry(object)))
    }
}

fn for_each_marked(
    memory: &Memory,
    areas: &[Range<Address>],
    mut visit: impl FnMut(Range<Address>),
) {
    for area in areas {
        memory
            .blocks(area.clone())
            .filter(|block| memory.header(block.start).mark())
            .for_each(&mut visit);
    }
}
