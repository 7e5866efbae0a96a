//! Marking in a pause: every object is condemned, and what is reached is pardoned.

use super::garbage::{Garbage, Marker};
use super::marker::{Options, StoppedMarker};
use crate::base::Extent;
use crate::heap::origin::Origin;
use crate::heap::state::{Flags, State};
use crate::heap::sweep::{self, Census};
use crate::heap::{Coverage, Object, View, lost, old};

/// What is left of it when the pause ends is free space.
pub struct Condemned<'a> {
    pub heap: View<'a>,
    /// What the heap held before.
    pub census: Census,
    options: Options,
    /// Every small object is readable.
    pub may_read_live: bool,
    bytes: usize,
}

impl<'a> Condemned<'a> {
    /// Finds what neither old memory nor the roots that `visit_roots` names lead to. If that fails,
    /// nothing is garbage.
    ///
    /// # Safety
    /// As for [`StoppedMarker::new`], for as long as the result lasts.
    pub unsafe fn find<T, E>(
        heap: View<'a>,
        options: Options,
        visit_roots: impl FnOnce(&mut dyn Marker) -> Result<T, E>,
    ) -> Result<(Self, T), E> {
        let census = sweep::condemn_all(heap);
        let mut garbage = Self {
            heap,
            census,
            options,
            may_read_live: false,
            bytes: 0,
        };
        let mut marker = garbage.marker();
        let visited = visit_roots(&mut marker).inspect_err(|_| garbage.clear())?;
        sweep::for_each_old_run(heap, |run| marker.add_root(run));
        marker.finish();
        garbage.bytes = sweep::condemned_bytes(heap);
        Ok((garbage, visited))
    }

    #[inline(always)]
    fn marker(&self) -> StoppedMarker<'a> {
        // SAFETY: the promise to `find`, and no method leaves a marker behind.
        unsafe { StoppedMarker::new(self.heap, self.options) }
    }

    /// The size of the other objects.
    pub fn kept_bytes(&self) -> usize {
        self.census.allocated_bytes - self.bytes
    }

    pub fn contains(&self, object: Object) -> bool {
        // The state of a tenured slab may be on a disk.
        (self.heap.coverage.is_full() || !old::is_tenured(object.extent.start))
            && object.state.get().is_condemned()
    }

    pub fn for_each(&self, mut visit: impl FnMut(Object)) {
        self.heap.for_each_object(|object| {
            if object.state.get().is_condemned() {
                visit(object);
            }
        });
    }

    /// Takes out every object.
    pub fn clear(&mut self) {
        sweep::pardon_all(self.heap);
        self.bytes = 0;
    }
}

impl Garbage for Condemned<'_> {
    fn bytes(&self) -> usize {
        self.bytes
    }

    fn coverage(&self) -> Coverage {
        self.heap.coverage
    }

    #[inline(always)]
    fn for_each_watched(&self, visit: impl FnMut(Object, Origin)) {
        lost::for_each_watched(self.heap, self.may_read_live, visit);
    }

    fn remove(&mut self, object: Object, flags: Flags) {
        let state = object.state.get();
        if state.is_condemned() {
            self.bytes -= object.extent.len();
            object.state.set(match flags {
                Flags::NONE => state.pardoned(),
                _ => State::flagged(state.flags().with(flags)),
            });
        }
    }

    fn remove_all(&mut self, flags: Flags) {
        self.heap
            .for_each_object(|object| self.remove(object, flags));
    }

    #[inline(never)]
    fn remove_reachable(&mut self, objects: impl Iterator<Item = Extent>, limit: usize) -> bool {
        let (bytes, is_whole) = self.marker().follow(objects, limit);
        self.bytes -= bytes;
        is_whole
    }

    #[inline(never)]
    fn remove_origins(&mut self, is_kept: impl Fn(Origin) -> bool) {
        let mut marker = self.marker();
        lost::for_each(self.heap, |object, origin| {
            if is_kept(origin) {
                marker.keep(object);
            }
        });
        marker.finish();
        self.bytes = sweep::condemned_bytes(self.heap);
    }
}
