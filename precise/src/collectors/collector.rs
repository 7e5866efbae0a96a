//! The trait that every collector implements.

use crate::header::Header;
use crate::memory::{Address, Memory};
use crate::{Sources, Value};

pub trait Collector {
    /// Finds room for an object of `words` words without collecting, and writes `header` there.
    fn allocate(&mut self, memory: &Memory, header: Header, words: usize) -> Option<Address>;

    /// Reclaims what `roots` do not reach, and rewrites those whose objects move.
    fn collect(&mut self, memory: &Memory, roots: &mut [Value], goal: Goal) -> Cycle;

    fn statistics(&self) -> CollectorStatistics;

    /// Told when a traced field of `object` changes from `old` to `new`.
    fn write_barrier(&mut self, _memory: &Memory, _object: Address, _old: Value, _new: Value) {}

    /// Allocates a tuple of `fields`, or a zeroed object if there are none. As a provided method it
    /// is compiled for each collector, so an allocation costs one dynamic call, barriers included.
    fn create(
        &mut self,
        memory: &Memory,
        header: Header,
        words: usize,
        fields: &[Value],
    ) -> Option<Address> {
        let object = self.allocate(memory, header, words)?;
        if fields.is_empty() {
            memory.clear(object + 1..object + words);
        } else {
            debug_assert_eq!(fields.len() + 1, words);
            memory.set_all(object + 1, fields, |field| {
                self.write_barrier(memory, object, Value::NIL, field);
            });
        }
        Some(object)
    }
}

/// What a collection is for.
#[derive(Clone, Copy)]
pub enum Goal {
    /// An object of this many words, which gets only one more try.
    RoomFor(usize),
    Everything,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Minor,
    Major,
}

/// What a collection did.
pub struct Cycle {
    pub scope: Scope,
    /// In all the objects that are left.
    pub kept_words: usize,
}

impl Cycle {
    pub fn major(kept_words: usize) -> Self {
        Self {
            scope: Scope::Major,
            kept_words,
        }
    }
}

/// The part of [`Statistics`](crate::Statistics) that only the collector knows.
pub struct CollectorStatistics {
    pub capacity_words: usize,
    pub sources: Sources,
}

impl CollectorStatistics {
    pub fn with_capacity(capacity_words: usize) -> Self {
        Self {
            capacity_words,
            sources: Sources::default(),
        }
    }
}
