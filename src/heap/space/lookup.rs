//! A space's tables, and finding the span for an address.

use super::bins::FreeSpans;
use crate::base::relaxed::{U32, Word};
use crate::base::{Address, Extent, Stopped};
use crate::heap::counters::{self, SpanBytes};
use crate::heap::layout::boundary;
use crate::heap::span::{Kind, Span};
use crate::os::Lock;
use crate::os::region::Region;

/// A long span labels this many units one by one, and the rest once for each such group.
pub const GROUP_UNITS: usize = 512;

/// Units of `UNIT` bytes, numbered from the boundary: downwards if `DOWN`, else upwards.
pub struct Space<const UNIT: usize, const DOWN: bool> {
    pub free: Lock<FreeSpans>,
    pub(super) memory: Region,
    pub(super) descriptors: Region,
    /// For each unit, the id of a span. Labels go stale, so the span must confirm its extent.
    pub(super) labels: Region,
    pub(super) group_labels: Region,
    pub(super) mapped_units: Word,
    pub(super) descriptor_count: Word,
}

impl<const UNIT: usize, const DOWN: bool> Space<UNIT, DOWN> {
    pub const fn new() -> Self {
        Self {
            free: Lock::new(FreeSpans::EMPTY),
            memory: Region::new(),
            descriptors: Region::new(),
            labels: Region::new(),
            group_labels: Region::new(),
            mapped_units: Word::new(0),
            descriptor_count: Word::new(0),
        }
    }

    pub fn extent(&self) -> Extent {
        Self::extent_of_units(0, self.mapped_units.get())
    }

    pub(super) fn bytes() -> &'static SpanBytes {
        if DOWN {
            &counters::SMALL
        } else {
            &counters::LARGE
        }
    }

    /// The lock must be held.
    pub(super) fn count(bytes: &Word, units: isize) {
        bytes.set(bytes.get().wrapping_add_signed(units * UNIT as isize));
    }

    pub fn dirty_bytes(&self) -> usize {
        Self::bytes().dirty.get()
    }

    #[inline(always)]
    pub fn extent_of(&self, span: &Span) -> Extent {
        Extent::new(span.start(), span.len() * UNIT)
    }

    pub(super) fn extent_of_units(first: usize, units: usize) -> Extent {
        let start = if DOWN {
            boundary() - (first + units) * UNIT
        } else {
            boundary() + first * UNIT
        };
        Extent::new(start, units * UNIT)
    }

    /// The slab or large object that contains `address`.
    #[inline(always)]
    pub fn span_at(&self, address: Address) -> Option<&'static Span> {
        let unit = if DOWN {
            boundary() - 1 - address
        } else {
            address - boundary()
        } / UNIT;
        if unit >= self.mapped_units.get() {
            return None;
        }
        let kind = if DOWN { Kind::Slab } else { Kind::Large };
        let confirmed = |label: &U32| {
            Some(self.descriptor(label.get())).filter(|span| span.is(kind) && span.covers(unit))
        };
        confirmed(self.label(unit)).or_else(|| {
            if DOWN {
                None
            } else {
                confirmed(self.group_label(unit / GROUP_UNITS))
            }
        })
    }

    pub fn span_count(&self) -> usize {
        self.descriptor_count.get()
    }

    /// The descriptor with that id, whatever it describes, or `None` past the last one.
    pub fn span_numbered(&self, id: usize) -> Option<&'static Span> {
        (id < self.descriptor_count.get()).then(|| self.descriptor(id as u32))
    }

    /// Every span of `kind`.
    pub fn spans(&self, _: &Stopped, kind: Kind) -> impl Iterator<Item = &'static Span> {
        self.spans_now(kind)
    }

    /// As [`Self::spans`], while other threads may change which those are.
    pub fn spans_now(&self, kind: Kind) -> impl Iterator<Item = &'static Span> {
        (0..)
            .map_while(|id| self.span_numbered(id))
            .filter(move |span| span.is(kind))
    }

    #[inline(always)]
    pub(super) fn descriptor(&self, id: u32) -> &'static Span {
        // SAFETY: ids come from labels and counts, which only name mapped descriptors.
        unsafe { &*self.descriptors.base().as_ptr::<Span>().add(id as usize) }
    }

    #[inline(always)]
    pub(super) fn label(&self, unit: usize) -> &'static U32 {
        // SAFETY: callers stay below `mapped_units`, and the table never shrinks.
        unsafe { &*self.labels.base().as_ptr::<U32>().add(unit) }
    }

    fn group_label(&self, group: usize) -> &'static U32 {
        // SAFETY: as in `label`.
        unsafe { &*self.group_labels.base().as_ptr::<U32>().add(group) }
    }

    /// Sets a span's extent, and labels its ends, where neighbours look for it.
    pub(super) fn place(&self, span: &Span, first: usize, units: usize) {
        span.first.set(first as u32);
        span.units.set(units as u32);
        span.set_start(Self::extent_of_units(first, units).start);
        self.label(first).set(span.id.get());
        self.label(first + units - 1).set(span.id.get());
    }

    /// Makes a span findable from every address in it, given that its first `known` units are.
    pub(super) fn label_all(&self, span: &Span, known: usize) {
        let (first, id) = (span.first.get() as usize, span.id.get());
        (first + known..span.end().min(first + GROUP_UNITS))
            .for_each(|unit| self.label(unit).set(id));
        if span.len() > GROUP_UNITS {
            let unlabelled = first + known.max(GROUP_UNITS);
            (unlabelled / GROUP_UNITS..span.end().div_ceil(GROUP_UNITS))
                .for_each(|group| self.group_label(group).set(id));
        }
    }
}
