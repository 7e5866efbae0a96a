//! Going through the *lost* objects: those that marking has left condemned, and that the program
//! has not freed.

use super::layout::GRANULE;
use super::object::{Object, large_objects};
use super::origin::{self, Origin};
use super::slab::Slab;
use super::space::SMALL;
use super::state::{self, State};
use super::view::View;
use super::watch::{self, LINE_BYTES};
use crate::base::Address;

#[inline(always)]
fn is_lost(state: State) -> bool {
    state.is_condemned() && !state.was_freed()
}

/// Visits the slots of a line that `bits` stand for.
#[inline(always)]
fn for_each_slot(slab: Slab, line: Address, mut bits: u32, mut visit: impl FnMut(Object)) {
    while bits != 0 {
        visit(Object::small(
            line + bits.trailing_zeros() as usize * GRANULE,
            slab.class,
        ));
        bits &= bits - 1;
    }
}

pub fn for_each(heap: View, mut visit: impl FnMut(Object, Origin)) {
    let mut visit_if_lost = |object: Object| {
        if is_lost(object.state.get()) {
            heap.coverage.open(object.extent.start);
            visit(object, object.origin());
        }
    };
    for slab in heap.slabs().filter(|it| !it.has_no_garbage()) {
        for line in SMALL.extent_of(slab.span).pieces(LINE_BYTES) {
            // SAFETY: the line lies in a slab.
            let [condemned, _] = unsafe { state::condemned_and_taken(line.start) };
            for_each_slot(slab, line.start, condemned, &mut visit_if_lost);
        }
    }
    large_objects(heap.stopped).for_each(visit_if_lost);
}

/// As [`for_each`], without the origins that are known to leak. With `may_read_live`, which
/// promises that every small object is readable, it learns where not to look again.
#[inline(always)]
pub fn for_each_watched(heap: View, may_read_live: bool, mut visit: impl FnMut(Object, Origin)) {
    let learns = may_read_live && origin::any_is_leaking();
    if learns {
        watch::cover();
    }
    for slab in heap.slabs().filter(|it| !it.has_no_garbage()) {
        watch::retain_lines(
            heap.stopped,
            SMALL.extent_of(slab.span),
            // SAFETY: the line lies in a slab.
            |line| unsafe { state::condemned_and_taken(line) }[0] != 0,
            #[inline(always)]
            |line| {
                // SAFETY: the line lies in a slab.
                let [condemned, taken] = unsafe { state::condemned_and_taken(line) };
                if condemned != 0 {
                    heap.coverage.open(line);
                }
                // Live objects alone are not worth fetching from memory.
                let mut has_watched = !learns || condemned == 0 && taken != 0;
                for_each_slot(
                    slab,
                    line,
                    condemned,
                    #[inline(always)]
                    |object| {
                        let origin = object.origin();
                        if !origin.is_leaking() && is_lost(object.state.get()) {
                            has_watched = true;
                            visit(object, origin);
                        }
                    },
                );
                if !has_watched {
                    // A reserved slot is noted when it is allocated.
                    for_each_slot(slab, line, taken, |object| {
                        has_watched |=
                            object.state.get().is_allocated() && !object.origin().is_leaking();
                    });
                }
                has_watched
            },
        );
    }
    for object in large_objects(heap.stopped) {
        if is_lost(object.state.get()) && !object.origin().is_leaking() {
            visit(object, object.origin());
        }
    }
}
