//! The heap's words, and how to read them as objects.
//!
//! Collectors work with cell numbers, and every access is bounds-checked. Programs hold machine
//! addresses, so that C reads a field with one load. This file converts between the two.

use std::cell::Cell;
use std::ops::Range;
use std::slice;

use crate::header::{Header, Kind};
use crate::types::{Descriptor, Types};
use crate::{Error, TypeId, Value};

/// The number of a cell, counted from the start of the heap.
pub type Address = usize;

/// A header and one field, which is also room for a free block's link.
pub const MIN_OBJECT_WORDS: usize = 2;

const WORD_BYTES: u64 = size_of::<Value>() as u64;

pub struct Memory {
    cells: Vec<Cell<u64>>,
    pub types: Types,
}

impl Memory {
    pub fn new(words: usize) -> Result<Self, Error> {
        let cells = bytemuck::try_zeroed_vec(words).map_err(|()| Error::HeapUnavailable(words))?;
        Ok(Self {
            cells,
            types: Types::default(),
        })
    }

    pub fn words(&self) -> usize {
        self.cells.len()
    }

    pub fn get(&self, cell: Address) -> Value {
        Value::from_bits(self.cells[cell].get())
    }

    pub fn set(&self, cell: Address, value: Value) {
        self.cells[cell].set(value.bits());
    }

    pub fn set_all(&self, first: Address, values: &[Value]) {
        for (cell, value) in self.cells[first..first + values.len()].iter().zip(values) {
            cell.set(value.bits());
        }
    }

    pub fn clear(&self, cells: Range<Address>) {
        self.cells[cells].iter().for_each(|cell| cell.set(0));
    }

    /// Copies low words first, so an object may slide down over itself.
    pub fn copy(&self, from: Address, to: Address, words: usize) {
        for (from, to) in self.cells[from..from + words]
            .iter()
            .zip(&self.cells[to..to + words])
        {
            to.set(from.get());
        }
    }

    pub fn header(&self, block: Address) -> Header {
        Header(self.cells[block].get())
    }

    pub fn set_header(&self, block: Address, header: Header) {
        self.cells[block].set(header.0);
    }

    pub fn update_header(&self, block: Address, change: impl FnOnce(Header) -> Header) {
        self.set_header(block, change(self.header(block)));
    }

    /// Makes `cells` one free block, so that a walk of the heap can step over it.
    pub fn set_free(&self, cells: Range<Address>) {
        if !cells.is_empty() {
            self.set_header(cells.start, Header::new(Kind::Free { words: cells.len() }));
        }
    }

    pub fn reference(&self, object: Address) -> Value {
        Value::from_bits(self.base() + object as u64 * WORD_BYTES)
    }

    /// The cell that `value` points at; none for nil, integers and foreign addresses.
    pub fn target(&self, value: Value) -> Option<Address> {
        // The rotation turns a tag or any misalignment into a huge number: one test does it all.
        let cell = value
            .bits()
            .wrapping_sub(self.base())
            .rotate_right(WORD_BYTES.ilog2()) as usize;
        (cell < self.cells.len()).then_some(cell)
    }

    /// As `target`, for a value that the program supplied: the cell must also read as the header
    /// of an object that lies inside the heap.
    pub fn object(&self, value: Value) -> Option<Address> {
        let object = self.target(value)?;
        let words = match self.header(object).kind() {
            Kind::Tuple { words } => words,
            Kind::Record(id) => self.types.descriptor(id)?.fields.len() + 1,
            Kind::Free { .. } | Kind::Forwarded(_) => return None,
        };
        (words >= MIN_OBJECT_WORDS && object + words <= self.words()).then_some(object)
    }

    /// The size of an object or free block, with its header.
    #[inline]
    pub fn block_words(&self, block: Address) -> usize {
        match self.header(block).kind() {
            Kind::Tuple { words } | Kind::Free { words } => words,
            Kind::Record(id) => self.descriptor(id).fields.len() + 1,
            Kind::Forwarded(_) => stale_reference(),
        }
    }

    /// The blocks that tile `cells`. Each is measured before it is yielded, so the caller may
    /// overwrite it.
    pub fn blocks(&self, cells: Range<Address>) -> impl Iterator<Item = Range<Address>> {
        let mut next = cells.start;
        std::iter::from_fn(move || {
            let start = next;
            (start < cells.end).then(|| {
                next += self.block_words(start);
                start..next
            })
        })
    }

    pub fn field_type(&self, object: Address, index: usize) -> TypeId {
        match self.header(object).kind() {
            Kind::Record(id) => self.descriptor(id).fields[index],
            _ => TypeId::ANY,
        }
    }

    /// The cells of `object` that may hold references.
    #[inline]
    pub fn slots(&self, object: Address) -> Slots<'_> {
        match self.header(object).kind() {
            Kind::Tuple { words } => Slots::Tuple(object + 1..object + words),
            Kind::Record(id) => Slots::Record(object, self.descriptor(id).pointer_offsets.iter()),
            Kind::Free { .. } | Kind::Forwarded(_) => stale_reference(),
        }
    }

    /// The objects that `object` refers to, once for each reference.
    pub fn children(&self, object: Address) -> impl Iterator<Item = Address> {
        self.slots(object)
            .filter_map(|slot| self.target(self.get(slot)))
    }

    fn descriptor(&self, id: TypeId) -> &Descriptor {
        self.types
            .descriptor(id)
            .unwrap_or_else(|| stale_reference())
    }

    fn base(&self) -> u64 {
        self.cells.as_ptr().expose_provenance() as u64
    }
}

#[cold]
fn stale_reference() -> ! {
    panic!("corrupt heap: the program kept a reference outside the roots across a collection")
}

pub enum Slots<'a> {
    Tuple(Range<Address>),
    Record(Address, slice::Iter<'a, usize>),
}

impl Iterator for Slots<'_> {
    type Item = Address;

    fn next(&mut self) -> Option<Address> {
        match self {
            Self::Tuple(cells) => cells.next(),
            Self::Record(object, offsets) => offsets.next().map(|offset| *object + offset),
        }
    }

    /// Takes constant time, which pointer reversal relies on.
    fn nth(&mut self, n: usize) -> Option<Address> {
        match self {
            Self::Tuple(cells) => cells.nth(n),
            Self::Record(object, offsets) => offsets.nth(n).map(|offset| *object + offset),
        }
    }
}

impl DoubleEndedIterator for Slots<'_> {
    fn next_back(&mut self) -> Option<Address> {
        match self {
            Self::Tuple(cells) => cells.next_back(),
            Self::Record(object, offsets) => offsets.next_back().map(|offset| *object + offset),
        }
    }
}

/// Cells handed out from the low end up.
#[derive(Clone, Copy)]
pub struct Region {
    pub start: Address,
    pub top: Address,
    pub end: Address,
}

impl Region {
    pub fn new(cells: Range<Address>) -> Self {
        Self {
            start: cells.start,
            top: cells.start,
            end: cells.end,
        }
    }

    pub fn bump(&mut self, words: usize) -> Option<Address> {
        let object = self.top;
        (object + words <= self.end).then(|| {
            self.top += words;
            object
        })
    }

    pub fn used(&self) -> Range<Address> {
        self.start..self.top
    }

    pub fn unused(&self) -> Range<Address> {
        self.top..self.end
    }

    pub fn words(&self) -> usize {
        self.end - self.start
    }
}
