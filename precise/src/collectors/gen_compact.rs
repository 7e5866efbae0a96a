//! `gen-compact`: a copied nursery in front of `mark-compact`.
//!
//! ```text
//! | old space: 8/15                | nursery: 2/15 | relocation table: 1/3 |
//! ```
//!
//! While the old space has room for the whole nursery, a collection only copies the nursery's
//! survivors there. Otherwise it marks both, and slides everything to the bottom of the heap.

use super::collector::{Collector, CollectorStatistics, Cycle, Goal};
use super::generations::Generations;
use super::mark_compact::Compactor;
use crate::Value;
use crate::header::Header;
use crate::memory::{Address, Memory, Region};

pub struct GenCompact {
    generations: Generations,
    compactor: Compactor,
}

impl GenCompact {
    pub fn new(memory: &Memory) -> Self {
        let compactor = Compactor::new(memory);
        Self {
            generations: Generations::new(compactor.space()),
            compactor,
        }
    }
}

impl Collector for GenCompact {
    fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address> {
        self.generations.allocate(memory, header, words)
    }

    fn collect(&mut self, memory: &Memory, roots: &mut [Value], goal: Goal) -> Cycle {
        self.generations
            .collect(memory, roots, goal, |roots, areas| {
                let top = self.compactor.compact(memory, roots, &areas);
                Region {
                    top,
                    ..Region::new(self.compactor.space())
                }
            })
    }

    fn statistics(&self) -> CollectorStatistics {
        CollectorStatistics::with_capacity(self.generations.space().len())
    }

    fn write_barrier(&mut self, memory: &Memory, object: Address, _old: Value, new: Value) {
        self.generations.write_barrier(memory, object, new);
    }
}
