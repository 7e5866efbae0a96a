//! The heap as the program sees it. It checks each request, keeps the root stack and the counters,
//! and runs the one policy that all collectors share: try, collect, try again, give up.

use std::time::Instant;

use crate::collectors::{self, Collector, Goal, Scope};
use crate::header::{FIELD_MAX, Header, Kind};
use crate::memory::{Address, Memory};
use crate::{Error, HEAP_WORDS, Root, Statistics, TypeId, Value, print};

/// How many roots the root stack holds unless [`Heap::set_root_limit`] says otherwise.
pub const DEFAULT_ROOT_LIMIT: usize = 1 << 16;

const MAX_ROOT_LIMIT: usize = 1 << 28;

// Every field and every root may refer to one object without overflowing its reference count.
const _: () = assert!(*HEAP_WORDS.end() + MAX_ROOT_LIMIT <= FIELD_MAX);

/// A fixed number of words under one collector.
///
/// Any allocation may collect, and so free or move objects. A reference kept across one must be in
/// a root, or read again from an object. Using a stale reference is memory-safe, but gives an
/// error, wrong data or a panic.
pub struct Heap<'roots> {
    memory: Memory,
    collector: Box<dyn Collector>,
    roots: Vec<&'roots Root>,
    root_limit: usize,
    /// What the collector rewrites. Working on copies makes a root that is pushed twice harmless.
    root_values: Vec<Value>,
    counters: Statistics,
    /// Allocated words less this are the words in use.
    reclaimed_words: u64,
    time_pauses: bool,
}

impl<'roots> Heap<'roots> {
    /// Makes a heap under one of [`COLLECTORS`](crate::COLLECTORS) or
    /// [`VARIANTS`](crate::VARIANTS). `words` includes the collector's reserve half or table.
    pub fn new(collector: &str, words: usize) -> Result<Self, Error> {
        if !HEAP_WORDS.contains(&words) {
            return Err(Error::HeapSize(words));
        }
        let memory = Memory::new(words)?;
        Ok(Self {
            collector: collectors::by_name(collector, &memory)?,
            memory,
            roots: Vec::new(),
            root_limit: DEFAULT_ROOT_LIMIT,
            root_values: Vec::new(),
            counters: Statistics::default(),
            reclaimed_words: 0,
            time_pauses: false,
        })
    }

    /// Sets how many roots may be pushed, up to 2<sup>28</sup>.
    pub fn set_root_limit(&mut self, limit: usize) {
        self.root_limit = limit.min(MAX_ROOT_LIMIT);
    }

    /// Turns the timing of collections on or off. It starts off, because reading the clock can
    /// take as long as collecting a small nursery.
    pub fn time_pauses(&mut self, on: bool) {
        self.time_pauses = on;
    }

    /// Pushes a variable on the root stack. The program goes on assigning to it directly.
    pub fn push_root(&mut self, root: &'roots Root) -> Result<(), Error> {
        if self.roots.len() >= self.root_limit {
            return Err(Error::RootOverflow(self.root_limit));
        }
        self.roots.push(root);
        Ok(())
    }

    /// Pops the `count` roots pushed last.
    pub fn pop_roots(&mut self, count: usize) -> Result<(), Error> {
        let depth = self.roots.len();
        if count > depth {
            return Err(Error::RootUnderflow { count, depth });
        }
        self.roots.truncate(depth - count);
        Ok(())
    }

    /// Defines the type of vectors with one element of each of these types.
    pub fn vector_type(&mut self, elements: &[TypeId]) -> Result<TypeId, Error> {
        self.check_field_count(elements.len())?;
        self.memory.types.define(elements)
    }

    /// Defines the type of records whose fields at `pointer_offsets`, counted from zero, are
    /// [`TypeId::ANY`], and whose other fields are [`TypeId::INT`].
    pub fn record_type(
        &mut self,
        fields: usize,
        pointer_offsets: &[usize],
    ) -> Result<TypeId, Error> {
        self.check_field_count(fields)?;
        let mut types = vec![TypeId::INT; fields];
        for &index in pointer_offsets {
            *types
                .get_mut(index)
                .ok_or(Error::NoSuchField { index, fields })? = TypeId::ANY;
        }
        self.memory.types.define(&types)
    }

    /// Allocates a tuple of these values. They count as roots if that takes a collection.
    #[inline]
    pub fn tuple(&mut self, fields: &[Value]) -> Result<Value, Error> {
        self.check_field_count(fields.len())?;
        for &field in fields {
            self.check_value(TypeId::ANY, field)?;
        }
        let words = fields.len() + 1;
        self.allocate(Kind::Tuple { words }, words, fields)
    }

    /// Allocates a tuple whose fields are all nil.
    pub fn nil_tuple(&mut self, fields: usize) -> Result<Value, Error> {
        self.check_field_count(fields)?;
        let words = fields + 1;
        self.allocate(Kind::Tuple { words }, words, &[])
    }

    /// Allocates a record or vector whose fields are all zero: unit, false, 0 or nil.
    pub fn record(&mut self, id: TypeId) -> Result<Value, Error> {
        self.memory.types.check(id)?;
        let descriptor = self
            .memory
            .types
            .descriptor(id)
            .ok_or(Error::NotARecordType(id.0))?;
        self.allocate(Kind::Record(id), descriptor.fields.len() + 1, &[])
    }

    /// Reads a field, counted from zero.
    pub fn load(&self, object: Value, index: usize) -> Result<Value, Error> {
        let object = self.object_with_field(object, index)?;
        Ok(self.memory.get(object + 1 + index))
    }

    /// Writes a field, through the collector's write barrier. Never collects.
    pub fn store(&mut self, object: Value, index: usize, value: Value) -> Result<(), Error> {
        let object = self.object_with_field(object, index)?;
        let (slot, field_type) = (object + 1 + index, self.memory.field_type(object, index));
        self.check_value(field_type, value)?;
        if field_type.is_traced() {
            self.collector
                .write_barrier(&self.memory, object, self.memory.get(slot), value);
        }
        self.memory.set(slot, value);
        Ok(())
    }

    /// The number of fields in an object.
    pub fn length(&self, object: Value) -> Result<usize, Error> {
        Ok(self.memory.block_words(self.address(object)?) - 1)
    }

    /// The type of a record or vector; none for a tuple.
    pub fn type_of(&self, object: Value) -> Result<Option<TypeId>, Error> {
        Ok(match self.memory.header(self.address(object)?).kind() {
            Kind::Record(id) => Some(id),
            _ => None,
        })
    }

    /// Where an object's header is now, in words from the start of the heap.
    pub fn address(&self, object: Value) -> Result<usize, Error> {
        match self.memory.object(object) {
            Some(address) => Ok(address),
            None => Err(Error::NotAnObject(object.bits())),
        }
    }

    /// Prints a value of the given type, and all that it refers to.
    pub fn format(&self, id: TypeId, value: Value) -> Result<String, Error> {
        self.memory.types.check(id)?;
        self.check_value(id, value)?;
        Ok(print::format(&self.memory, id, value))
    }

    /// Collects the whole heap now.
    pub fn collect(&mut self) -> Result<(), Error> {
        self.run_collector(Goal::Everything, &[])
    }

    /// The counters as they stand.
    pub fn statistics(&self) -> Statistics {
        let own = self.collector.statistics();
        Statistics {
            used_words: self.counters.allocated_words - self.reclaimed_words,
            capacity_words: own.capacity_words as u64,
            sources: own.sources,
            ..self.counters
        }
    }

    #[inline]
    fn allocate(&mut self, kind: Kind, words: usize, fields: &[Value]) -> Result<Value, Error> {
        let header = Header::new(kind);
        let object = match self.collector.create(&self.memory, header, words, fields) {
            Some(object) => object,
            None => self.collect_and_retry(header, words, fields)?,
        };
        self.counters.allocated_words += words as u64;
        Ok(self.memory.reference(object))
    }

    #[cold]
    fn collect_and_retry(
        &mut self,
        header: Header,
        words: usize,
        fields: &[Value],
    ) -> Result<Address, Error> {
        let capacity = self.collector.statistics().capacity_words;
        if words > capacity {
            return Err(self.bad_field_count(words - 1));
        }
        self.run_collector(Goal::RoomFor(words), fields)?;
        let moved_fields = &self.root_values[self.roots.len()..];
        self.collector
            .create(&self.memory, header, words, moved_fields)
            .ok_or_else(|| {
                let used = self.statistics().used_words as usize;
                Error::OutOfMemory {
                    words,
                    used,
                    capacity,
                }
            })
    }

    /// Leaves the new values of `extra_roots` at the end of `root_values`.
    fn run_collector(&mut self, goal: Goal, extra_roots: &[Value]) -> Result<(), Error> {
        let start = self.time_pauses.then(Instant::now);
        self.root_values.clear();
        for (index, root) in self.roots.iter().enumerate() {
            let value = root.get();
            if value.is_reference() && self.memory.object(value).is_none() {
                return Err(Error::BadRoot {
                    index,
                    bits: value.bits(),
                });
            }
            self.root_values.push(value);
        }
        self.root_values.extend_from_slice(extra_roots);

        let cycle = self
            .collector
            .collect(&self.memory, &mut self.root_values, goal);

        for (root, &value) in self.roots.iter().zip(&self.root_values) {
            root.set(value);
        }
        self.reclaimed_words = self.counters.allocated_words - cycle.kept_words as u64;
        self.counters.collections += 1;
        self.counters.major_collections += u64::from(cycle.scope == Scope::Major);
        if let Some(start) = start {
            let pause = start.elapsed().as_nanos() as u64;
            self.counters.total_pause_ns += pause;
            self.counters.max_pause_ns = self.counters.max_pause_ns.max(pause);
        }
        Ok(())
    }

    #[inline]
    fn check_field_count(&self, fields: usize) -> Result<(), Error> {
        if (1..self.memory.words()).contains(&fields) {
            Ok(())
        } else {
            Err(self.bad_field_count(fields))
        }
    }

    #[cold]
    fn bad_field_count(&self, fields: usize) -> Error {
        let most = self.collector.statistics().capacity_words - 1;
        if fields == 0 {
            Error::EmptyObject
        } else {
            Error::ObjectTooLarge { fields, most }
        }
    }

    #[inline]
    fn check_value(&self, id: TypeId, value: Value) -> Result<(), Error> {
        if id == TypeId::ANY {
            if value.is_reference() {
                self.address(value)?;
            }
        } else if id.is_traced() && value != Value::NIL && self.type_of(value) != Ok(Some(id)) {
            return Err(Error::WrongType {
                bits: value.bits(),
                expected: id.0,
            });
        }
        Ok(())
    }

    fn object_with_field(&self, object: Value, index: usize) -> Result<Address, Error> {
        let object = self.address(object)?;
        let fields = self.memory.block_words(object) - 1;
        if index < fields {
            Ok(object)
        } else {
            Err(Error::NoSuchField { index, fields })
        }
    }
}
