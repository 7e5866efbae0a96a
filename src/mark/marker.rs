//! One run of marking over a condemned heap.

use super::garbage::Marker;
use super::scan::Filter;
use super::tracer::Tracer;
use super::{helpers, pool};
use crate::base::Extent;
use crate::config::Pointers;
use crate::heap::state::Flags;
use crate::heap::{self, Object, View};

#[derive(Clone, Copy)]
pub struct Options {
    pub pointers: Pointers,
    /// The most threads to mark with, the caller included.
    pub markers: usize,
    /// Only if the processor has it.
    pub wide_vectors: bool,
}

pub struct StoppedMarker<'a> {
    tracer: Tracer<'a>,
    markers: usize,
}

impl<'a> StoppedMarker<'a> {
    /// Small objects that overlap an unscanned part must be passed to [`Marker::keep`] before anything is scanned.
    ///
    /// # Safety
    /// No other marker may exist.
    pub(super) unsafe fn new(heap: View<'a>, options: Options) -> Self {
        pool::reset();
        let filter = Filter::new(heap::extent(), options.pointers);
        Self {
            tracer: Tracer::new(filter, heap, options.wide_vectors),
            markers: options.markers,
        }
    }

    /// Has a part of the heap scanned as if it were marked.
    pub fn add_root(&mut self, range: Extent) {
        self.tracer
            .pieces_of(range)
            .for_each(|piece| self.tracer.add(piece));
    }

    /// Marks up to `limit` bytes of what `objects` lead to. Returns how many, and whether that was
    /// everything. The marker must have no other work.
    pub(super) fn follow(
        &mut self,
        objects: impl Iterator<Item = Extent>,
        limit: usize,
    ) -> (usize, bool) {
        (self.tracer.limit, self.tracer.met_limit) = (limit, false);
        objects.for_each(|object| self.add_root(object));
        helpers::drain_together(&mut self.tracer, 1);
        self.tracer.limit = usize::MAX;
        (self.tracer.take_marked_bytes(), !self.tracer.met_limit)
    }

    /// Marks everything that the marked objects lead to. It gives no count, since two markers may
    /// both count one object.
    pub(super) fn finish(mut self) {
        helpers::drain_together(&mut self.tracer, self.markers);
        // Work that found no room is recovered by scanning every marked object again.
        while pool::take_overflow() {
            self.tracer.heap.for_each_object(|object| {
                if object.state.get().is_allocated() && !object.flags().has(Flags::POINTER_FREE) {
                    for piece in self.tracer.pieces_of(object.extent) {
                        self.tracer.add(piece);
                        helpers::drain_together(&mut self.tracer, 1);
                    }
                }
            });
        }
    }
}

impl Marker for StoppedMarker<'_> {
    unsafe fn scan(&mut self, range: Extent) {
        // SAFETY: the caller's promise.
        unsafe { self.tracer.scan_now(range) }
    }

    fn keep(&mut self, object: Object) {
        self.tracer.mark_in_pieces(object);
    }
}
