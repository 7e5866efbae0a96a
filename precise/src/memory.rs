//! The heap's words, and how to read them as objects.
//!
//! Collectors work with cell numbers, and every access is bounds-checked. Programs hold machine
//! addresses, so that C reads a field with one load. This file converts between the two.

use std::cell::Cell;
use std::ops::Range;
use std::slice;

use crate::header::{Header, Kind};
use crate::types::{Descriptor, Types};
pub use crate::value::Address;
use crate::{Error, TypeId, Value};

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

    /// Writes `values` from `first` on, and shows each to `written`.
    #[inline]
    pub fn set_all(&self, first: Address, values: &[Value], mut written: impl FnMut(Value)) {
        for (cell, &value) in self.cells[first..][..values.len()].iter().zip(values) {
            cell.set(value.bits());
            written(value);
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

    /// As `target`, for a value that the program supplied: the cell must also read as a header.
    #[inline]
    pub fn object(&self, value: Value) -> Option<Address> {
        self.target(value).filter(|&object| {
            let header = self.header(object);
            header.is_tuple() || self.descriptor(header).is_some()
        })
    }

    /// The size of an object or free block, with its header.
    #[inline]
    pub fn block_words(&self, block: Address) -> usize {
        let header = self.header(block);
        header
            .stated_words()
            .unwrap_or_else(|| self.record(header).fields.len() + 1)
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
        let descriptor = self.descriptor(self.header(object));
        descriptor.map_or(TypeId::ANY, |descriptor| descriptor.fields[index])
    }

    /// The cells of `object` that may hold references.
    #[inline]
    pub fn slots(&self, object: Address) -> Slots<'_> {
        let header = self.header(object);
        if header.is_tuple() {
            Slots::Tuple(object + 1..object + self.block_words(object))
        } else {
            Slots::Record(object, self.record(header).pointer_offsets.iter())
        }
    }

    /// The objects that `object` refers to, once for each reference.
    pub fn children(&self, object: Address) -> impl Iterator<Item = Address> {
        self.slots(object)
            .filter_map(|slot| self.target(self.get(slot)))
    }

    fn descriptor(&self, header: Header) -> Option<&Descriptor> {
        match header.kind() {
            Kind::Record(id) => self.types.descriptor(id),
            _ => None,
        }
    }

    fn record(&self, header: Header) -> &Descriptor {
        self.descriptor(header)
            .expect("corrupt heap: a reference was kept outside the roots across a collection")
    }

    fn base(&self) -> u64 {
        self.cells.as_ptr().expose_provenance() as u64
    }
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

    /// Decides between the two kinds once, not for each slot.
    #[inline]
    fn fold<T, F: FnMut(T, Address) -> T>(self, start: T, step: F) -> T {
        match self {
            Self::Tuple(cells) => cells.fold(start, step),
            Self::Record(object, offsets) => {
                offsets.map(|offset| object + offset).fold(start, step)
            }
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
