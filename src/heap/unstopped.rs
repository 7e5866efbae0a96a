//! The heap, for a marker that runs beside the program.
//!
//! What it is told of an object that changes meanwhile may be out of date or mixed up, but lies inside
//! the heap. For one that stays allocated, it is exact.

use super::coverage::Coverage;
use super::object::{Home, Object, objects_in};
use super::space::{LARGE, SMALL};
use super::span::Kind;
use super::state::{self, State};
use super::{arena, chunks, counters, old, sweep};
use crate::base::{Address, Extent};

pub use super::space::hold::{hold_mappings, release_mappings};

pub fn small_space() -> Extent {
    SMALL.extent()
}

/// The plain object that starts at `start`, if there is one.
///
/// # Safety
/// `start` must be a granule of the small space.
#[inline(always)]
pub unsafe fn plain_object(start: Address) -> Option<Object> {
    // SAFETY: the caller's promise.
    let class = unsafe { state::cell(start) }.get().class()?;
    Some(Object::small(start, class))
}

/// Visits the allocated objects that overlap `extent`.
pub fn for_each_object_in(extent: Extent, visit: impl FnMut(Object)) {
    objects_in(extent)
        .filter(|it| it.state.get().is_allocated())
        .for_each(visit);
}

pub fn young_large_objects() -> impl Iterator<Item = Object> {
    LARGE
        .spans_now(Kind::Large)
        .filter(|it| !old::is_old(it))
        .map(Object::large)
        .filter(|it| it.state.get().is_allocated())
}

/// The slabs and large objects that are old, less their file-backed parts. Full `coverage` has none.
pub fn old_spans(coverage: Coverage) -> impl Iterator<Item = Extent> {
    let slabs = SMALL
        .spans_now(Kind::Slab)
        .filter(|it| old::is_old(it))
        .map(|it| SMALL.extent_of(it));
    let large = LARGE
        .spans_now(Kind::Large)
        .filter(|it| old::is_old(it))
        .map(|it| LARGE.extent_of(it));
    let spans = (old::exists() && !coverage.is_full()).then_some(slabs.chain(large));
    spans.into_iter().flatten().flat_map(chunks::runs_in_memory)
}

/// Frees objects that nothing points to, in batches.
pub struct Reclaimer {
    slots: [Address; 256],
    count: usize,
    poisons: bool,
}

impl Reclaimer {
    pub fn new(poisons: bool) -> Self {
        Self {
            slots: [Address::NULL; 256],
            count: 0,
            poisons,
        }
    }

    /// # Safety
    /// The object must be allocated, and garbage.
    pub unsafe fn free(&mut self, object: Object) {
        if self.poisons {
            // SAFETY: the caller's promise.
            unsafe { sweep::poison_object(object) };
        }
        object.state.set(State::RESERVED);
        if let Home::Large(span) = object.home {
            counters::count_in_use(-(object.extent.len() as isize));
            return sweep::release_garbage(span);
        }
        if self.count == self.slots.len() {
            self.flush();
        }
        self.slots[self.count] = object.extent.start;
        self.count += 1;
    }

    fn flush(&mut self) {
        arena::give_back_garbage(&self.slots[..core::mem::take(&mut self.count)]);
    }
}

impl Drop for Reclaimer {
    fn drop(&mut self) {
        self.flush();
    }
}
