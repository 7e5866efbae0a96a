//! `quick-fit`: three sources of space, tried from the cheapest, and marking that needs no stack.
//!
//! A request goes to the list for exactly its size, then to the tail, the free space at the end of
//! the heap, and only then searches the miscellaneous list of larger blocks. Marking is by
//! Deutsch-Schorr-Waite pointer reversal. The sweep merges neighbours and sorts the merged blocks
//! into new lists.

use std::ops::Range;

use super::collector::{Collector, CollectorStatistics, Cycle, Goal};
use super::mark_sweep::{Fit, FreeList, sweep};
use crate::header::Header;
use crate::memory::{Address, Memory, Region};
use crate::{Sources, Value};

/// Blocks of up to this many words have a list for their size.
const MAX_QUICK_WORDS: usize = 16;

pub struct QuickFit {
    /// Indexed by size in words.
    quick: [FreeList; MAX_QUICK_WORDS + 1],
    /// Always ends where the heap does.
    tail: Region,
    miscellaneous: FreeList,
    served: Sources,
}

impl QuickFit {
    pub fn new(memory: &Memory) -> Self {
        Self {
            quick: [FreeList::EMPTY; MAX_QUICK_WORDS + 1],
            tail: Region::new(0..memory.words()),
            miscellaneous: FreeList::EMPTY,
            served: Sources::default(),
        }
    }

    #[inline(always)]
    fn find(&mut self, memory: &Memory, words: usize) -> Option<Address> {
        if let Some(block) = self.quick.get_mut(words).and_then(|list| list.pop(memory)) {
            self.served.quick_lists += 1;
            return Some(block);
        }
        if let Some(block) = self.tail.bump(words) {
            self.served.tail += 1;
            return Some(block);
        }
        let block = self.miscellaneous.take(memory, words, Fit::First);
        let block = block.or_else(|| self.split_quick_block(memory, words))?;
        self.served.miscellaneous += 1;
        Some(block)
    }

    /// The last resort, without which the heap could be "full" of blocks that are large enough.
    #[cold]
    fn split_quick_block(&mut self, memory: &Memory, words: usize) -> Option<Address> {
        let (block, size) = (words + 1..=MAX_QUICK_WORDS)
            .find_map(|size| Some((self.quick[size].pop(memory)?, size)))?;
        self.release(memory, block + words..block + size);
        Some(block)
    }

    fn release(&mut self, memory: &Memory, cells: Range<Address>) {
        let list = self
            .quick
            .get_mut(cells.len())
            .unwrap_or(&mut self.miscellaneous);
        list.append(memory, cells);
    }
}

impl Collector for QuickFit {
    #[inline]
    fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address> {
        let object = self.find(memory, words)?;
        memory.set_header(object, header);
        Some(object)
    }

    fn collect(&mut self, memory: &Memory, roots: &mut [Value], _: Goal) -> Cycle {
        let objects = roots.iter().filter_map(|&root| memory.target(root));
        let live_words = objects.map(|object| mark_by_reversal(memory, object)).sum();

        let end = self.tail.end;
        memory.set_free(self.tail.unused());
        self.tail = Region::new(end..end);
        self.quick.fill(FreeList::EMPTY);
        self.miscellaneous = FreeList::EMPTY;
        sweep(memory, Header::mark, |run| {
            if run.end == end {
                self.tail = Region::new(run)
            } else {
                self.release(memory, run)
            }
        });
        Cycle::major(live_words)
    }

    fn statistics(&self) -> CollectorStatistics {
        CollectorStatistics {
            capacity_words: self.tail.end,
            sources: self.served,
        }
    }
}

/// Marks what `root` reaches, and returns the words newly marked.
///
/// The way back is kept in the objects on the path: the slot that was followed points at the
/// object's parent for the time being, and the header's scratch field says which slot that is.
fn mark_by_reversal(memory: &Memory, root: Address) -> usize {
    let is_unmarked = |object: &Address| !memory.header(*object).mark();
    let mark = |object| {
        memory.update_header(object, |header| header.with_mark(true).with_scratch(0));
        memory.block_words(object)
    };
    let current_slot = |object| memory.slots(object).nth(memory.header(object).scratch());

    if !is_unmarked(&root) {
        return 0;
    }
    let mut marked_words = mark(root);
    let (mut parent, mut object) = (Value::NIL, root);
    loop {
        if let Some(slot) = current_slot(object) {
            if let Some(child) = memory.target(memory.get(slot)).filter(is_unmarked) {
                // Advance, turning the pointer round.
                memory.set(slot, parent);
                (parent, object) = (memory.reference(object), child);
                marked_words += mark(child);
            } else {
                memory.update_header(object, |header| header.with_scratch(header.scratch() + 1));
            }
        } else if let Some(above) = memory.target(parent) {
            // Retreat, putting the pointer back.
            let slot = current_slot(above).expect("the parent stopped at the slot it reversed");
            parent = memory.get(slot);
            memory.set(slot, memory.reference(object));
            object = above;
        } else {
            return marked_words;
        }
    }
}
