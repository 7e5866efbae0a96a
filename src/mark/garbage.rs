//! The result of marking: the objects that nothing points to.

use super::marker::{Marker, Options};
use crate::base::{Extent, Stopped};
use crate::heap::origin::Origin;
use crate::heap::state::{Flags, State};
use crate::heap::sweep::{self, Census};
use crate::heap::{self, Object, lost, old};

/// A set of objects, with its exact size. Judges may take objects out of it, and what is left when
/// the pause ends is free space.
pub struct Garbage<'a> {
    pub stopped: &'a Stopped,
    /// What the heap held before.
    pub census: Census,
    options: Options,
    /// The parts of the heap that must not, or need not, be read.
    pub unscanned: &'a [Extent],
    bytes: usize,
}

impl<'a> Garbage<'a> {
    /// Finds what neither old memory nor the roots that `visit_roots` names lead to. If that fails,
    /// nothing is garbage.
    ///
    /// # Safety
    /// As for [`Marker::new`], for as long as the result lasts.
    pub unsafe fn find<T, E>(
        stopped: &'a Stopped,
        options: Options,
        unscanned: &'a [Extent],
        visit_roots: impl FnOnce(&mut Marker) -> Result<T, E>,
    ) -> Result<(Self, T), E> {
        let census = sweep::condemn_all(stopped);
        let mut garbage = Self {
            stopped,
            census,
            options,
            unscanned,
            bytes: 0,
        };
        let mut marker = garbage.marker();
        let visited = visit_roots(&mut marker).inspect_err(|_| garbage.clear())?;
        sweep::for_each_old_run(stopped, |run| marker.add_root(run));
        marker.finish();
        garbage.bytes = sweep::condemned_bytes(stopped);
        Ok((garbage, visited))
    }

    #[inline(always)]
    fn marker(&self) -> Marker<'a> {
        // SAFETY: the promise to `find`, and no method leaves a marker behind.
        unsafe { Marker::new(self.stopped, self.options, self.unscanned) }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The size of the other objects.
    pub fn kept_bytes(&self) -> usize {
        self.census.allocated_bytes - self.bytes
    }

    pub fn contains(&self, object: Object) -> bool {
        // The state of a tenured slab may be on a disk.
        !old::is_tenured(object.extent.start) && object.state.get().is_condemned()
    }

    pub fn for_each(&self, mut visit: impl FnMut(Object)) {
        heap::for_each_object(self.stopped, |object| {
            if object.state.get().is_condemned() {
                visit(object);
            }
        });
    }

    /// Visits the members that the program has not freed, other than those of origins that are known
    /// to leak. `may_read_live` promises that every small object is readable.
    #[inline(always)]
    pub fn for_each_watched(&self, may_read_live: bool, visit: impl FnMut(Object, Origin)) {
        lost::for_each_watched(self.stopped, may_read_live, visit);
    }

    /// Takes out an object if it is a member, but not what it points to. It gains `flags`.
    pub fn remove(&mut self, object: Object, flags: Flags) {
        let state = object.state.get();
        if state.is_condemned() {
            self.bytes -= object.extent.len();
            object.state.set(match flags {
                Flags::NONE => state.pardoned(),
                _ => State::flagged(state.flags().with(flags)),
            });
        }
    }

    /// Takes out up to `limit` bytes of what `objects` lead to, and tells whether that was all.
    #[inline(never)]
    pub fn remove_reachable(
        &mut self,
        objects: impl Iterator<Item = Extent>,
        limit: usize,
    ) -> bool {
        let (bytes, is_whole) = self.marker().follow(objects, limit);
        self.bytes -= bytes;
        is_whole
    }

    /// Takes out what the program has not freed of the origins that `is_kept`, and all it leads to.
    #[inline(never)]
    pub fn remove_origins(&mut self, is_kept: impl Fn(Origin) -> bool) {
        let mut marker = self.marker();
        lost::for_each(self.stopped, |object, origin| {
            if is_kept(origin) {
                marker.keep(object);
            }
        });
        marker.finish();
        self.bytes = sweep::condemned_bytes(self.stopped);
    }

    /// Takes out every object.
    pub fn clear(&mut self) {
        sweep::pardon_all(self.stopped);
        self.bytes = 0;
    }
}
