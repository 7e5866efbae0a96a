//! What `gen-compact` and `gen-copy` share: all but the major collection.
//!
//! ```text
//! | old space: four fifths                | nursery: a fifth |
//! ```
//!
//! A minor collection copies the nursery's survivors to the old space. Its roots include the
//! remembered set: the old objects in which the barrier saw a young reference stored.
//!
//! When live data overflows the old space it runs on into the nursery, which then stays empty.
//! Objects are allocated straight after the old ones, and every collection is major.

use std::ops::Range;

use super::collector::{Cycle, Goal, Scope};
use super::stop_copy::Copier;
use crate::Value;
use crate::header::Header;
use crate::memory::{Address, Memory, Region};

const NURSERY_SHARE: usize = 5;

pub struct Generations {
    /// Its top passes its end on overflow.
    old: Region,
    nursery: Region,
    /// Each has its header's `listed` bit set, so that it is entered once.
    remembered: Vec<Address>,
}

impl Generations {
    pub fn new(space: Range<Address>) -> Self {
        let (old, nursery) = split(space);
        Self {
            old,
            nursery,
            remembered: Vec::new(),
        }
    }

    pub fn space(&self) -> Range<Address> {
        self.old.start..self.nursery.end
    }

    #[inline]
    pub fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address> {
        let object = if self.starts_young(words) {
            self.nursery.bump(words)
        } else {
            self.allocate_old(words)
        }?;
        memory.set_header(object, header);
        Some(object)
    }

    #[inline]
    pub fn write_barrier(&mut self, memory: &Memory, object: Address, new: Value) {
        let is_young = |object| self.nursery.used().contains(&object);
        if object < self.nursery.start && memory.target(new).is_some_and(is_young) {
            self.remember(memory, object);
        }
    }

    /// Runs a minor collection if that is sure to fit and to meet the goal, and else `major`.
    ///
    /// `major` is given the areas that hold objects. It packs the live ones at the start of a
    /// space, which it returns.
    pub fn collect(
        &mut self,
        memory: &Memory,
        roots: &mut [Value],
        goal: Goal,
        major: impl FnOnce(&mut [Value], [Range<Address>; 2]) -> Region,
    ) -> Cycle {
        let nursery_fits = self.nursery.used().len() <= self.old.unused().len();
        let scope =
            if nursery_fits && matches!(goal, Goal::RoomFor(words) if self.starts_young(words)) {
                self.collect_nursery(memory, roots);
                Scope::Minor
            } else {
                self.drain_remembered(memory, |_| {});
                let packed = major(roots, [self.old.used(), self.nursery.used()]);
                (self.old, self.nursery) = split(packed.start..packed.end);
                self.old.top = packed.top;
                Scope::Major
            };
        Cycle {
            scope,
            kept_words: self.old.used().len(),
        }
    }

    fn collect_nursery(&mut self, memory: &Memory, roots: &mut [Value]) {
        let mut copier = Copier::new(memory, self.nursery.used(), self.old.top);
        self.drain_remembered(memory, |object| copier.forward_fields(object));
        self.old.top = copier.breadth_first(roots);
        self.nursery.top = self.nursery.start;
    }

    fn starts_young(&self, words: usize) -> bool {
        self.old.top <= self.old.end && words <= self.nursery.words()
    }

    fn allocate_old(&mut self, words: usize) -> Option<Address> {
        let end = if self.nursery.used().is_empty() {
            self.nursery.end
        } else {
            self.old.end
        };
        let mut room = Region { end, ..self.old };
        let object = room.bump(words)?;
        self.old.top = room.top;
        Some(object)
    }

    fn remember(&mut self, memory: &Memory, object: Address) {
        let header = memory.header(object);
        if !header.listed() {
            memory.set_header(object, header.with_listed(true));
            self.remembered.push(object);
        }
    }

    fn drain_remembered(&mut self, memory: &Memory, mut visit: impl FnMut(Address)) {
        while let Some(object) = self.remembered.pop() {
            memory.update_header(object, |header| header.with_listed(false));
            visit(object);
        }
    }
}

/// An empty old space and an empty nursery.
fn split(space: Range<Address>) -> (Region, Region) {
    let boundary = space.end - space.len() / NURSERY_SHARE;
    (
        Region::new(space.start..boundary),
        Region::new(boundary..space.end),
    )
}
