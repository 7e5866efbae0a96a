//! A block: a span of the small space, cut into slots of one class.
//!
//! There is no free list. The state bytes say which slots are available, and a cursor roves over
//! them, taking garbage as readily as slots that were freed.

use super::class::{Class, Shape};
use super::span::{Kind, Span};
use super::state::{self, Cells, State};
use super::{SMALL, sweep};
use crate::os::{Address, Extent};

/// Changing a block takes the lock of its arena.
#[derive(Clone, Copy)]
pub struct Block {
    pub span: &'static Span,
    pub class: Class,
}

impl Block {
    #[inline(always)]
    pub fn of(span: &'static Span) -> Option<Self> {
        Some(Self {
            span,
            class: Class::from_number(span.class.get())?,
        })
    }

    #[inline(always)]
    pub fn containing(address: Address) -> Option<Self> {
        Self::of(SMALL.span_at(address)?)
    }

    /// Every block. The world must be stopped for the answer to be whole.
    pub fn all() -> impl Iterator<Item = Self> {
        SMALL.spans(Kind::Block).filter_map(Self::of)
    }

    /// Makes an empty block of a span in transit, whose state bytes are all zero.
    pub fn format(span: &'static Span, class: Class, arena: u8) -> Self {
        span.class.set(class.number());
        span.arena.set(arena);
        span.listed.set(false);
        span.taken.set(0);
        span.cursor.set(0);
        span.untouched_ahead.set(true);
        span.epoch.set(sweep::epoch());
        span.set_kind(Kind::Block);
        Self { span, class }
    }

    #[inline(always)]
    pub fn shape(self) -> &'static Shape {
        self.class.shape()
    }

    pub fn cells(self) -> Cells {
        // SAFETY: the span is a block.
        unsafe { Cells::of(SMALL.extent_of(self.span)) }
    }

    pub fn slots(self) -> impl Iterator<Item = Address> {
        (0..self.shape().slots as usize)
            .map(move |slot| self.span.start() + slot * self.shape().slot_bytes)
    }

    /// The start of the slot that contains `address`, unless that is in the unused tail.
    #[inline(always)]
    pub fn slot_containing(self, address: Address) -> Option<Address> {
        let (start, shape) = (self.span.start(), self.shape());
        let slot = shape.slot_at(address - start);
        (slot < shape.slots as usize).then(|| start + slot * shape.slot_bytes)
    }

    pub fn available(self) -> usize {
        (self.shape().slots - self.span.taken.get()) as usize
    }

    /// Whether enough is available to repay a search: at most 16 slots looked at for each found.
    pub fn is_worth_searching(self) -> bool {
        self.available() * 16 >= self.shape().slots as usize
    }

    /// Counts the garbage of the latest collection as available, unless that was done.
    pub fn recount(self) {
        if self.span.epoch.get() != sweep::epoch() {
            self.span.epoch.set(sweep::epoch());
            self.span.taken.set(self.cells().count_taken() as u32);
        }
    }

    /// Whether the next available slot was left with pointers in it. One must be available.
    pub fn next_has_pointers(self) -> bool {
        let size = self.shape().slot_bytes;
        let next = self.span.cursor.get() as usize / size;
        // SAFETY: the slots lie in this block, and nobody writes to an available one.
        unsafe {
            let mut available = self
                .slots()
                .skip(next)
                .filter(|&slot| state::cell(slot).get().is_available());
            available
                .next()
                .is_some_and(|slot| sweep::starts_with_pointers(Extent::new(slot, size)))
        }
    }

    /// Fills `into` from its end with slots, which become held. That many must be available.
    pub fn take(self, into: &mut [Address], clear: bool) {
        debug_assert!(into.len() <= self.available());
        let (start, size) = (self.span.start(), self.shape().slot_bytes);
        let end = start + self.shape().slots as usize * size;
        let mut slot = start + self.span.cursor.get() as usize;
        let mut wanted = into.len();
        // In a block that was empty, nothing at or after the cursor is taken.
        if self.span.untouched_ahead.get() && wanted * size <= end - slot {
            if clear {
                // SAFETY: all those slots are available.
                unsafe { Extent::new(slot, wanted * size).fill(0) };
            }
            for next in into.iter_mut().rev() {
                *next = slot;
                // SAFETY: the slot lies in this block.
                unsafe { state::cell(slot) }.set(State::HELD);
                slot = slot + size;
            }
            return self.note_taken(wanted, slot);
        }
        self.span.untouched_ahead.set(false);
        // Free of branches that depend on the states, which would be mispredicted.
        while let Some(next) = into.get_mut(wanted.wrapping_sub(1)) {
            if slot == end {
                core::hint::black_box(());
                slot = start;
            }
            *next = slot;
            // SAFETY: the slot lies in this block.
            wanted -= usize::from(unsafe { state::cell(slot) }.get().is_available());
            slot = slot + size;
        }
        for &slot in &*into {
            // SAFETY: as above.
            unsafe { state::cell(slot) }.set(State::HELD);
        }
        if clear {
            for run in into.chunk_by(|&higher, &lower| lower + size == higher) {
                // SAFETY: the slots are held now, and lie side by side from the last one up.
                unsafe { Extent::new(run[run.len() - 1], run.len() * size).fill(0) };
            }
        }
        self.note_taken(into.len(), slot);
    }

    fn note_taken(self, count: usize, cursor: Address) {
        let (shape, offset) = (self.shape(), cursor - self.span.start());
        if offset == shape.slots as usize * shape.slot_bytes {
            self.span.untouched_ahead.set(false);
        }
        self.span.cursor.set(offset as u32);
        self.span.taken.set(self.span.taken.get() + count as u32);
    }
}
