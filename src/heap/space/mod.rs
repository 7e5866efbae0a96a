//! A space: address space that grows away from the origin, cut into spans.
//!
//! This file finds the span for an address. `allocate` hands spans out and merges free
//! neighbours, and `pages` takes memory from the kernel and gives it back.

mod allocate;
mod pages;

pub use allocate::FreeSpans;

use super::origin;
use super::span::{Kind, Span};
use crate::os::relaxed::{U32, Word};
use crate::os::zone::Region;
use crate::os::{Address, Extent, Lock};

/// A long span labels this many units one by one, and the rest once for each such chunk.
const CHUNK_UNITS: usize = 512;

/// Units of `UNIT` bytes, numbered from the origin: downwards if `DOWN`, else upwards.
pub struct Space<const UNIT: usize, const DOWN: bool> {
    pub free: Lock<FreeSpans>,
    memory: Region,
    descriptors: Region,
    /// For each unit, the id of a span. Labels go stale, so the span must confirm its extent.
    labels: Region,
    chunk_labels: Region,
    mapped_units: Word,
    descriptor_count: Word,
    used_units: Word,
    dirty_units: Word,
}

impl<const UNIT: usize, const DOWN: bool> Space<UNIT, DOWN> {
    pub const fn new() -> Self {
        Self {
            free: Lock::new(FreeSpans::EMPTY),
            memory: Region::new(),
            descriptors: Region::new(),
            labels: Region::new(),
            chunk_labels: Region::new(),
            mapped_units: Word::new(0),
            descriptor_count: Word::new(0),
            used_units: Word::new(0),
            dirty_units: Word::new(0),
        }
    }

    pub fn extent(&self) -> Extent {
        Self::extent_of_units(0, self.mapped_units.get())
    }

    pub fn used_bytes(&self) -> usize {
        self.used_units.get() * UNIT
    }

    pub fn dirty_bytes(&self) -> usize {
        self.dirty_units.get() * UNIT
    }

    #[inline(always)]
    pub fn extent_of(&self, span: &Span) -> Extent {
        Extent::new(span.start(), span.len() * UNIT)
    }

    fn extent_of_units(first: usize, units: usize) -> Extent {
        let start = if DOWN {
            origin() - (first + units) * UNIT
        } else {
            origin() + first * UNIT
        };
        Extent::new(start, units * UNIT)
    }

    /// The block or large object that contains `address`.
    #[inline(always)]
    pub fn span_at(&self, address: Address) -> Option<&'static Span> {
        let unit = if DOWN {
            origin() - 1 - address
        } else {
            address - origin()
        } / UNIT;
        if unit >= self.mapped_units.get() {
            return None;
        }
        let kind = if DOWN { Kind::Block } else { Kind::Large };
        let confirmed = |label: &U32| {
            Some(self.descriptor(label.get())).filter(|span| span.is(kind) && span.covers(unit))
        };
        confirmed(self.label(unit)).or_else(|| {
            if DOWN {
                None
            } else {
                confirmed(self.chunk_label(unit / CHUNK_UNITS))
            }
        })
    }

    /// The descriptor with that id, whatever it describes, or `None` past the last one.
    pub fn span_numbered(&self, id: usize) -> Option<&'static Span> {
        (id < self.descriptor_count.get()).then(|| self.descriptor(id as u32))
    }

    /// Every span of `kind`. The world must be stopped for the answer to be whole.
    pub fn spans(&self, kind: Kind) -> impl Iterator<Item = &'static Span> {
        (0..)
            .map_while(|id| self.span_numbered(id))
            .filter(move |span| span.is(kind))
    }

    #[inline(always)]
    fn descriptor(&self, id: u32) -> &'static Span {
        // SAFETY: ids come from labels and counts, which only name mapped descriptors.
        unsafe { &*self.descriptors.base().as_ptr::<Span>().add(id as usize) }
    }

    #[inline(always)]
    fn label(&self, unit: usize) -> &'static U32 {
        // SAFETY: callers stay below `mapped_units`, and the table never shrinks.
        unsafe { &*self.labels.base().as_ptr::<U32>().add(unit) }
    }

    fn chunk_label(&self, chunk: usize) -> &'static U32 {
        // SAFETY: as in `label`.
        unsafe { &*self.chunk_labels.base().as_ptr::<U32>().add(chunk) }
    }

    /// Sets a span's extent, and labels its ends, where neighbours look for it.
    fn place(&self, span: &Span, first: usize, units: usize) {
        span.first.set(first as u32);
        span.units.set(units as u32);
        span.set_start(Self::extent_of_units(first, units).start);
        self.label(first).set(span.id.get());
        self.label(first + units - 1).set(span.id.get());
    }

    /// Makes a span findable from every address in it, given that its first `known` units are.
    fn label_all(&self, span: &Span, known: usize) {
        let (first, id) = (span.first.get() as usize, span.id.get());
        (first + known..span.end().min(first + CHUNK_UNITS))
            .for_each(|unit| self.label(unit).set(id));
        if span.len() > CHUNK_UNITS {
            let unlabelled = first + known.max(CHUNK_UNITS);
            (unlabelled / CHUNK_UNITS..span.end().div_ceil(CHUNK_UNITS))
                .for_each(|chunk| self.chunk_label(chunk).set(id));
        }
    }
}
