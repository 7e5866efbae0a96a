//! The heap for the length of one pause: what its marking covers, and what of that may be read.

use super::coverage::Coverage;
use super::object::{Object, large_objects};
use super::slab::Slab;
use crate::base::{Extent, Stopped};

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub stopped: &'a Stopped,
    pub coverage: Coverage,
    unscanned: &'a [Extent],
}

impl<'a> View<'a> {
    /// # Safety
    /// `unscanned` must be sorted, and the rest of the heap be readable.
    pub unsafe fn new(stopped: &'a Stopped, coverage: Coverage, unscanned: &'a [Extent]) -> Self {
        Self {
            stopped,
            coverage,
            unscanned,
        }
    }

    /// The parts of the heap that must not, or need not, be read.
    pub fn unscanned(self) -> &'a [Extent] {
        self.unscanned
    }

    /// The other parts of `object`.
    #[inline(always)]
    pub fn readable(self, object: Extent) -> impl Iterator<Item = Extent> + use<'a> {
        object.without(self.unscanned)
    }

    pub(super) fn slabs(self) -> impl Iterator<Item = Slab> + use<'a> {
        Slab::all(self.stopped, self.coverage)
    }

    /// Visits every slot and large object that is covered.
    pub fn for_each_object(self, mut visit: impl FnMut(Object)) {
        for slab in self.slabs() {
            slab.slots()
                .for_each(|slot| visit(Object::small(slot, slab.class)));
        }
        large_objects(self.stopped).for_each(visit);
    }
}
