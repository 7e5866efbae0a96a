//! Marking with an explicit stack, which lives outside the heap.

use crate::Value;
use crate::memory::{Address, Memory};

#[derive(Default)]
pub struct Marker {
    /// Marked objects whose children are still to be looked at.
    stack: Vec<Address>,
}

impl Marker {
    /// Sets the mark bit of every reachable object to `marked`. Returns their size in words.
    pub fn mark(&mut self, memory: &Memory, roots: &[Value], marked: bool) -> usize {
        for object in roots.iter().filter_map(|&root| memory.target(root)) {
            self.visit(memory, object, marked);
        }
        let mut live_words = 0;
        while let Some(object) = self.stack.pop() {
            live_words += memory.block_words(object);
            memory
                .children(object)
                .for_each(|child| self.visit(memory, child, marked));
        }
        live_words
    }

    fn visit(&mut self, memory: &Memory, object: Address, marked: bool) {
        let header = memory.header(object);
        if header.mark() != marked {
            memory.set_header(object, header.with_mark(marked));
            self.stack.push(object);
        }
    }
}
