//! `stop-copy`: objects are allocated in one half of the heap, and the live ones are copied to the
//! other when it fills. The cost depends on the live data alone.
//!
//! A copied object leaves a forwarding pointer in its old header. In Cheney's breadth-first order
//! the copies themselves are the queue of work. Depth-first order needs a stack, and puts each
//! object next to its first child.

use std::mem;
use std::ops::Range;

use super::collector::{Collector, CollectorStatistics, Cycle, Goal};
use crate::Value;
use crate::header::{Header, Kind};
use crate::memory::{Address, Memory, Region};

#[derive(Clone, Copy)]
pub enum Order {
    BreadthFirst,
    DepthFirst,
}

pub struct StopCopy {
    space: Region,
    reserve: Range<Address>,
    order: Order,
    /// The depth-first stack, kept to save allocating it for each collection.
    pending_slots: Vec<Address>,
}

impl StopCopy {
    pub fn new(memory: &Memory, order: Order) -> Self {
        let [space, reserve] = halves(memory);
        Self {
            space: Region::new(space),
            reserve,
            order,
            pending_slots: Vec::new(),
        }
    }
}

impl Collector for StopCopy {
    fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address> {
        self.space
            .bump(words)
            .inspect(|&object| memory.set_header(object, header))
    }

    fn collect(&mut self, memory: &Memory, roots: &mut [Value], _: Goal) -> Cycle {
        let to = mem::replace(&mut self.reserve, self.space.start..self.space.end);
        let copier = Copier::new(memory, self.space.used(), to.start);
        let top = match self.order {
            Order::BreadthFirst => copier.breadth_first(roots),
            Order::DepthFirst => copier.depth_first(roots, &mut self.pending_slots),
        };
        self.space = Region {
            top,
            ..Region::new(to)
        };
        Cycle::major(self.space.used().len())
    }

    fn statistics(&self) -> CollectorStatistics {
        CollectorStatistics::with_capacity(self.space.words())
    }
}

pub fn halves(memory: &Memory) -> [Range<Address>; 2] {
    let half = memory.words() / 2;
    [0..half, half..2 * half]
}

/// One evacuation of the objects in `from`. References to anywhere else are left alone.
pub struct Copier<'a> {
    memory: &'a Memory,
    from: Range<Address>,
    copies: Range<Address>,
}

impl<'a> Copier<'a> {
    /// There must be room at `to` for every object in `from`.
    pub fn new(memory: &'a Memory, from: Range<Address>, to: Address) -> Self {
        Self {
            memory,
            from,
            copies: to..to,
        }
    }

    /// Copies all that the roots and the copies so far reach. Returns where the copies end.
    pub fn breadth_first(mut self, roots: &mut [Value]) -> Address {
        for root in roots {
            *root = self.forward(*root);
        }
        let mut scan = self.copies.start;
        while scan < self.copies.end {
            self.forward_fields(scan);
            scan += self.memory.block_words(scan);
        }
        self.copies.end
    }

    #[inline]
    pub fn forward_fields(&mut self, object: Address) {
        let memory = self.memory;
        memory
            .slots(object)
            .for_each(|slot| memory.set(slot, self.forward(memory.get(slot))));
    }

    fn depth_first(mut self, roots: &mut [Value], pending_slots: &mut Vec<Address>) -> Address {
        for root in roots {
            *root = self.forward_and_push(*root, pending_slots);
            while let Some(slot) = pending_slots.pop() {
                let moved = self.forward_and_push(self.memory.get(slot), pending_slots);
                self.memory.set(slot, moved);
            }
        }
        self.copies.end
    }

    fn forward_and_push(&mut self, value: Value, pending_slots: &mut Vec<Address>) -> Value {
        let copy = self.copies.end;
        let moved = self.forward(value);
        if self.copies.end > copy {
            pending_slots.extend(self.memory.slots(copy).rev());
        }
        moved
    }

    /// What `value` becomes. The first reference to an object copies it.
    #[inline(always)]
    fn forward(&mut self, value: Value) -> Value {
        let memory = self.memory;
        let Some(object) = memory
            .target(value)
            .filter(|object| self.from.contains(object))
        else {
            return value;
        };
        if let Kind::Forwarded(copy) = memory.header(object).kind() {
            return memory.reference(copy);
        }
        let (copy, words) = (self.copies.end, memory.block_words(object));
        memory.copy(object, copy, words);
        memory.set_header(object, Header::new(Kind::Forwarded(copy)));
        self.copies.end += words;
        memory.reference(copy)
    }
}
