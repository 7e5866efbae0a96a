//! A slab: a span of the small space, cut into slots of one class.
//!
//! There is no free list. The state bytes say which slots are available, and a cursor roves over
//! them, taking garbage as readily as slots that were freed.

use super::class::{Class, Shape};
use super::coverage::Coverage;
use super::layout::GRANULE;
use super::space::SMALL;
use super::span::{Kind, Span};
use super::state::{self, Cells, State};
use super::{chunks, counters, epoch, stale};
use crate::arch::vector::Narrow;
use crate::base::{Address, Extent, Stopped};
use crate::os::PAGE;

/// Changing a slab takes the lock of its arena.
#[derive(Clone, Copy)]
pub struct Slab {
    pub span: &'static Span,
    pub class: Class,
}

impl Slab {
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

    /// Every slab of which no part is file-backed, or with full `coverage` every one.
    pub fn all(stopped: &Stopped, coverage: Coverage) -> impl Iterator<Item = Self> {
        let (ids, searched) = match coverage.avoids_files() {
            false => (SMALL.span_count(), Extent::EMPTY),
            true => (0, SMALL.extent()),
        };
        let by_address = chunks::runs(searched)
            .filter(|&(_, is_backed)| !is_backed)
            .flat_map(|(run, _)| {
                let is_inside = move |it: Extent| it.intersect(run) == it;
                SMALL
                    .spans_in(stopped, run)
                    .filter(move |span| is_inside(SMALL.extent_of(span)))
            });
        let by_id = (0..ids).filter_map(|id| SMALL.span_numbered(id));
        by_id
            .filter(|span| span.is(Kind::Slab))
            .chain(by_address)
            .filter_map(Self::of)
    }

    /// Makes an empty slab of a span in transit, whose state bytes are all zero.
    pub fn format(span: &'static Span, class: Class, arena: u8) -> Self {
        span.class.set(class.number());
        span.arena.set(arena);
        span.listed.set(false);
        span.reopened.set(false);
        span.idle_rounds.set(0);
        span.empty_eighths.set(0);
        span.thinned.set(0);
        span.slots
            .set(class.shape().slots_in(SMALL.extent_of(span).len()) as u16);
        span.taken.set(0);
        span.cursor.set(0);
        span.epoch.set(epoch::current());
        span.set_kind(Kind::Slab);
        Self { span, class }
    }

    #[inline(always)]
    pub fn shape(self) -> &'static Shape {
        self.class.shape()
    }

    #[inline(always)]
    fn slot_count(self) -> usize {
        self.span.slots.get().into()
    }

    /// Stops counting its pages as given back, since they may be used again.
    #[inline]
    pub fn forget_thinning(self) {
        if self.span.thinned.get() > 0 {
            counters::THINNED.sub(usize::from(self.span.thinned.replace(0)) * PAGE);
        }
    }

    /// Whether the pages that were given back may be used again.
    #[inline]
    pub fn fits_cap(self) -> bool {
        let thinned = usize::from(self.span.thinned.get());
        thinned == 0 || counters::has_room_for(thinned * PAGE + counters::dirty())
    }

    pub fn cells(self) -> Cells {
        // SAFETY: the span is a slab.
        unsafe { Cells::of(SMALL.extent_of(self.span), self.span.empty_eighths.get()) }
    }

    pub fn slots(self) -> impl Iterator<Item = Address> {
        (0..self.slot_count()).map(move |slot| self.span.start() + slot * self.shape().slot_bytes)
    }

    /// The start of the slot that contains `address`, unless that is in the unused tail.
    #[inline(always)]
    pub fn slot_containing(self, address: Address) -> Option<Address> {
        let (start, shape) = (self.span.start(), self.shape());
        let slot = shape.slot_at(address - start);
        (slot < self.slot_count()).then(|| start + slot * shape.slot_bytes)
    }

    pub fn available(self) -> usize {
        self.slot_count() - usize::from(self.span.taken.get())
    }

    /// Whether enough is available to repay a search: at most 16 slots looked at for each found.
    pub fn is_worth_searching(self) -> bool {
        self.available() * 16 >= self.slot_count()
    }

    /// Counts the garbage of the latest collection as available, unless that was done.
    pub fn recount(self) {
        if self.span.may_hold_garbage() {
            self.span.epoch.set(epoch::current());
            let taken = self.cells().count_taken() as u16;
            if taken != self.span.taken.get() {
                self.span.taken.set(taken);
                self.span.idle_rounds.set(0);
            }
        }
    }

    /// Counts the garbage that a marking has found. A slab without any that is filed as it should be counts
    /// as swept in advance, so its state bytes are not read again.
    pub fn count_condemned(self, _: &Stopped) -> usize {
        let (count, now) = (self.cells().count_condemned(), epoch::current());
        if self.span.epoch.get() == now || self.has_no_garbage() {
            let is_filed =
                self.span.taken.get() > 0 && (self.span.listed.get() || !self.is_worth_searching());
            self.span.epoch.set(now + u32::from(count == 0 && is_filed));
        }
        count
    }

    /// Whether [`Self::count_condemned`] has found it so, in this pause.
    pub fn has_no_garbage(self) -> bool {
        self.span.epoch.get() == epoch::current() + 1
    }

    /// Whether the next available slot was left with pointers in it. One must be available.
    pub fn next_has_pointers(self) -> bool {
        let size = self.shape().slot_bytes;
        let next = usize::from(self.span.cursor.get()) * GRANULE / size;
        // SAFETY: the slots lie in this slab, and nobody writes to an available one.
        unsafe {
            let mut available = self
                .slots()
                .skip(next)
                .filter(|&slot| state::cell(slot).get().is_available());
            available
                .next()
                .is_some_and(|slot| stale::starts_with_pointers(Extent::new(slot, size)))
        }
    }

    /// Fills `into` from its end with slots, which become reserved. That many must be available.
    pub fn take(self, into: &mut [Address], clear: bool) {
        debug_assert!(into.len() <= self.available());
        self.span.idle_rounds.set(0);
        self.span.empty_eighths.set(0);
        self.forget_thinning();
        let start = self.span.start();
        let end = start + self.slot_count() * self.shape().slot_bytes;
        self.span
            .taken
            .set(self.span.taken.get() + into.len() as u16);
        let (cursor, rest) = self.take_runs(
            Extent::between(start + usize::from(self.span.cursor.get()) * GRANULE, end),
            into,
            clear,
        );
        let cursor = self.take_scattered(cursor, end, rest, clear);
        if cursor == end || !rest.is_empty() {
            self.span.zero_ahead.set(false);
        }
        self.span.cursor.set(((cursor - start) / GRANULE) as u16);
    }

    /// Takes whole runs of available slots for as long as they are long. Returns the new cursor
    /// and the part of `into` that is still empty.
    fn take_runs(
        self,
        mut ahead: Extent,
        mut into: &mut [Address],
        clear: bool,
    ) -> (Address, &mut [Address]) {
        const LONG_RUN: usize = 16;
        let shape = self.shape();
        while !into.is_empty() && !ahead.is_empty() {
            let wanted = Extent::new(ahead.start, into.len() * shape.slot_bytes).intersect(ahead);
            let run = if self.span.zero_ahead.get() {
                wanted
            } else {
                // SAFETY: the range lies in this slab.
                unsafe { state::available_start(wanted) }
            };
            let count = shape.slot_at(run.len());
            let (rest, filled) = into.split_at_mut(into.len() - count);
            for (index, next) in filled.iter_mut().rev().enumerate() {
                *next = run.start + index * shape.slot_bytes;
                // SAFETY: the slot lies in this slab, and is available.
                unsafe { reserve(*next, shape.slot_bytes, clear) };
            }
            into = rest;
            // The slot that ended the run is taken.
            ahead.start = if run == wanted {
                run.end
            } else {
                run.end + shape.slot_bytes
            };
            if count < LONG_RUN {
                break;
            }
        }
        (ahead.start, into)
    }

    /// Looks at one slot after another, round the slab if need be. Returns the new cursor.
    fn take_scattered(
        self,
        mut slot: Address,
        end: Address,
        into: &mut [Address],
        clear: bool,
    ) -> Address {
        let size = self.shape().slot_bytes;
        let mut wanted = into.len();
        // Free of branches that depend on the states, which would be mispredicted.
        while let Some(next) = into.get_mut(wanted.wrapping_sub(1)) {
            if slot == end {
                slot = self.span.start();
            }
            *next = slot;
            // SAFETY: the slot lies in this slab.
            wanted -= usize::from(unsafe { state::cell(slot) }.get().is_available());
            slot = slot + size;
        }
        // SAFETY: the slots lie in this slab, and are available.
        into.iter()
            .rev()
            .for_each(|&slot| unsafe { reserve(slot, size, clear) });
        slot
    }
}

/// # Safety
/// The slot must be available, and its arena locked.
#[inline(always)]
unsafe fn reserve(slot: Address, size: usize, clear: bool) {
    // SAFETY: the caller's promise.
    unsafe {
        state::cell(slot).set(State::RESERVED);
        if clear {
            // Volatile, or it would become a call to `memset` for every few bytes.
            let granules = slot.as_ptr::<Narrow>();
            (0..size / GRANULE)
                .for_each(|index| granules.add(index).write_volatile(Narrow::all(0)));
        }
    }
}
