//! `refcount`: each header counts the references to its object. Nothing is ever traced, so a dead
//! cycle keeps its counts above zero, and leaks with all that it refers to.
//!
//! The barrier keeps the counts. Programs assign to roots without one, so the counting is deferred,
//! after Deutsch and Bobrow: an object whose count is zero waits in a table, since a root may still
//! hold it. A collection counts the roots in and frees what is still at zero. Each free lowers the
//! counts of the object's children, and those that reach zero join the table: the cascade.

use super::collector::{Collector, CollectorStatistics, Cycle, Goal};
use super::mark_sweep::{Fit, FreeList, sweep};
use crate::Value;
use crate::header::Header;
use crate::memory::{Address, Memory};

pub struct RefCount {
    free: FreeList,
    /// Every object whose count is zero, and some whose count has risen since. Each has its
    /// header's `listed` bit set, so that it is entered once.
    zero_counts: Vec<Address>,
    used_words: usize,
    words: usize,
}

impl RefCount {
    pub fn new(memory: &Memory) -> Self {
        Self {
            free: FreeList::whole_heap(memory),
            zero_counts: Vec::new(),
            used_words: 0,
            words: memory.words(),
        }
    }

    fn retain(memory: &Memory, object: Address) {
        memory.update_header(object, |header| header.with_scratch(header.scratch() + 1));
    }

    fn release(&mut self, memory: &Memory, object: Address) {
        let header = memory.header(object);
        let count = header
            .scratch()
            .checked_sub(1)
            .expect("a field was written without the barrier");
        let enter = count == 0 && !header.listed();
        memory.set_header(
            object,
            header
                .with_scratch(count)
                .with_listed(header.listed() || enter),
        );
        if enter {
            self.zero_counts.push(object);
        }
    }

    fn free_unreferenced(&mut self, memory: &Memory) {
        while let Some(object) = self.zero_counts.pop() {
            let header = memory.header(object);
            if header.scratch() > 0 {
                memory.set_header(object, header.with_listed(false));
                continue;
            }
            memory
                .children(object)
                .for_each(|child| self.release(memory, child));
            let words = memory.block_words(object);
            memory.set_free(object..object + words);
            self.used_words -= words;
        }
    }
}

impl Collector for RefCount {
    #[inline]
    fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address> {
        let object = self.free.take(memory, words, Fit::First)?;
        memory.set_header(object, header.with_listed(true));
        self.zero_counts.push(object);
        self.used_words += words;
        Some(object)
    }

    fn collect(&mut self, memory: &Memory, roots: &mut [Value], _: Goal) -> Cycle {
        let rooted = || roots.iter().filter_map(|&root| memory.target(root));
        rooted().for_each(|object| Self::retain(memory, object));
        self.free_unreferenced(memory);
        rooted().for_each(|object| self.release(memory, object));

        // Merge the freed blocks, or the heap would end up in pieces too small to use.
        self.free = FreeList::EMPTY;
        sweep(
            memory,
            |header| !header.is_free(),
            |run| self.free.append(memory, run),
        );
        Cycle::major(self.used_words)
    }

    fn statistics(&self) -> CollectorStatistics {
        CollectorStatistics::with_capacity(self.words)
    }

    #[inline]
    fn write_barrier(&mut self, memory: &Memory, _object: Address, old: Value, new: Value) {
        if let Some(object) = memory.target(new) {
            Self::retain(memory, object);
        }
        if let Some(object) = memory.target(old) {
            self.release(memory, object);
        }
    }
}
