//! `gen-copy`: a copied nursery in front of `stop-copy`.
//!
//! ```text
//! | old space: 4/10      | nursery: 1/10 | the other half, in reserve |
//! ```
//!
//! While the old space has room for the whole nursery, a collection only copies the nursery's
//! survivors there. Otherwise it copies both to the other half, which is then split the same way.

use std::mem;
use std::ops::Range;

use super::collector::{Collector, CollectorStatistics, Cycle, Goal};
use super::generations::Generations;
use super::stop_copy::{Copier, halves};
use crate::Value;
use crate::header::Header;
use crate::memory::{Address, Memory, Region};

pub struct GenCopy {
    generations: Generations,
    reserve: Range<Address>,
}

impl GenCopy {
    pub fn new(memory: &Memory) -> Self {
        let [space, reserve] = halves(memory);
        Self {
            generations: Generations::new(space),
            reserve,
        }
    }
}

impl Collector for GenCopy {
    fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address> {
        self.generations.allocate(memory, header, words)
    }

    fn collect(&mut self, memory: &Memory, roots: &mut [Value], goal: Goal) -> Cycle {
        let from = self.generations.space();
        self.generations.collect(memory, roots, goal, |roots, _| {
            let to = mem::replace(&mut self.reserve, from.clone());
            let top = Copier::new(memory, from, to.start).breadth_first(roots);
            Region {
                top,
                ..Region::new(to)
            }
        })
    }

    fn statistics(&self) -> CollectorStatistics {
        CollectorStatistics::with_capacity(self.reserve.len())
    }

    fn write_barrier(&mut self, memory: &Memory, object: Address, _old: Value, new: Value) {
        self.generations.write_barrier(memory, object, new);
    }
}
