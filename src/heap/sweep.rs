//! Condemning objects before marking, and turning what stays condemned into free space.
//!
//! Invariant: while the program runs, a condemned state means garbage. Condemning and marking
//! happen in one pause, which ends either with everything reachable pardoned or, if it could not
//! see every root, with everything pardoned. So sweeping may be lazy: any thread may take such a
//! slot under its arena's lock, at any later time. What is still unswept at the next collection is
//! made free before anything is condemned anew, so a stale word cannot bring it back to life.
//!
//! After a collection, one cursor for each space goes once over all its spans. Allocation moves
//! them on only as far as it needs to, and always to the end before the heap grows.

use super::object::{Object, large_objects};
use super::space::{LARGE, SMALL};
use super::span::{Kind, Span};
use super::state::{Flags, State};
use super::view::View;
use super::{arena, chunks, counters, epoch, large, old, stale};
use crate::base::{Extent, MIB, Stopped};
use crate::os::pages::Runs;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

const POISON: u8 = 0xDB;

// The id of the next span to look at.
static SMALL_CURSOR: AtomicUsize = AtomicUsize::new(0);
static LARGE_CURSOR: AtomicUsize = AtomicUsize::new(0);

/// A thread may be stopped in here, and must not undo a restart when it goes on.
fn next_span(
    cursor: &AtomicUsize,
    numbered: impl Fn(usize) -> Option<&'static Span>,
) -> Option<&'static Span> {
    let id = cursor.fetch_update(Relaxed, Relaxed, |id| numbered(id).map(|_| id + 1));
    numbered(id.ok()?)
}

/// What the heap held when a collection began.
#[derive(Clone, Copy, Default)]
pub struct Census {
    pub allocated_bytes: usize,
    /// The part of those that is old, and was not condemned.
    pub old_bytes: usize,
    /// In slabs, used or not. Their state bytes are work for every collection.
    pub slab_bytes: usize,
    /// In thread caches.
    pub reserved_bytes: usize,
}

/// Condemns every allocated object that is not old. [`pardon_all`] or [`start`] must follow.
pub fn condemn_all(heap: View) -> Census {
    // Those slabs are not looked at, so their free slots count too.
    let file_backed_bytes = chunks::used_bytes()[1] * usize::from(heap.coverage.avoids_files());
    let mut census = Census {
        allocated_bytes: file_backed_bytes,
        slab_bytes: file_backed_bytes,
        ..Census::default()
    };
    for slab in heap.slabs() {
        let (cells, size) = (slab.cells(), slab.shape().slot_bytes);
        let [allocated, reserved] = if heap.coverage.is_old(slab.span) {
            cells.free_condemned(heap.stopped);
            let reserved = cells.count_reserved(heap.stopped);
            let allocated = cells.count_taken() - reserved;
            census.old_bytes += allocated * size;
            [allocated, reserved]
        } else {
            cells.condemn(heap.stopped)
        };
        census.allocated_bytes += allocated * size;
        census.reserved_bytes += reserved * size;
        census.slab_bytes += SMALL.extent_of(slab.span).len();
    }
    for span in LARGE.spans(heap.stopped, Kind::Large) {
        let (state, size) = (span.state.get(), LARGE.extent_of(span).len());
        census.allocated_bytes += if state.is_allocated() { size } else { 0 };
        if state.is_allocated() && heap.coverage.is_old(span) {
            census.old_bytes += size;
        } else {
            span.state.set(state.condemned());
        }
    }
    census
}

/// The exact size of what is still condemned.
pub fn condemned_bytes(heap: View) -> usize {
    let small = heap
        .slabs()
        .map(|it| it.count_condemned(heap.stopped) * it.shape().slot_bytes);
    let large = large_objects(heap.stopped).filter(|it| it.state.get().is_condemned());
    small.chain(large.map(|it| it.extent.len())).sum()
}

/// Visits the old objects that may hold pointers, neighbours as one.
pub fn for_each_old_run(heap: View, mut visit: impl FnMut(Extent)) {
    if !old::exists() {
        return;
    }
    let is_scanned = |state: State| state.is_allocated() && !state.flags().has(Flags::POINTER_FREE);
    let mut runs = Runs::new(&mut visit);
    for slab in heap.slabs().filter(|slab| heap.coverage.is_old(slab.span)) {
        let objects = slab.slots().map(|slot| Object::small(slot, slab.class));
        objects
            .filter(|it| is_scanned(it.state.get()))
            .for_each(|it| runs.add(it.extent));
    }
    let large = LARGE
        .spans(heap.stopped, Kind::Large)
        .filter(|span| heap.coverage.is_old(span) && is_scanned(span.state.get()));
    large.for_each(|span| runs.add(LARGE.extent_of(span)));
}

/// Undoes [`condemn_all`].
pub fn pardon_all(heap: View) {
    heap.for_each_object(|object| {
        if object.state.get().is_condemned() {
            object.state.set(object.state.get().pardoned());
        }
    });
}

/// Makes what is still condemned available.
pub fn start(stopped: &Stopped, census: Census, live_bytes: usize) {
    epoch::advance(
        stopped,
        census.allocated_bytes.saturating_sub(live_bytes) >= epoch::LEAST_LEAK,
    );
    SMALL_CURSOR.store(0, Relaxed);
    LARGE_CURSOR.store(0, Relaxed);
    arena::report_all();
    counters::set_in_use(live_bytes + census.reserved_bytes);
}

/// Looks at one more span of the small space; false when none is left.
pub(super) fn advance_small() -> bool {
    next_span(&SMALL_CURSOR, |id| SMALL.span_numbered(id))
        .map(arena::sweep_slab)
        .is_some()
}

/// Looks at one more span of the large space; false when none is left.
pub(super) fn advance_large() -> bool {
    next_span(&LARGE_CURSOR, |id| LARGE.span_numbered(id))
        .map(sweep_large)
        .is_some()
}

pub(super) fn finish_large() {
    while advance_large() {}
}

fn sweep_large(span: &'static Span) {
    let is_garbage = || span.is(Kind::Large) && span.state.get().is_available();
    let claimed = is_garbage() && {
        let _alone = LARGE.free.lock();
        is_garbage()
            .then(|| span.state.set(State::RESERVED))
            .is_some()
    };
    if claimed {
        release_garbage(span);
    }
}

/// Frees a dead large object, whose span the caller has made reserved.
pub(super) fn release_garbage(span: &'static Span) {
    let extent = LARGE.extent_of(span);
    // SAFETY: the span is reserved, so ours alone, and all plain memory.
    unsafe {
        let is_plain = !span.altered.get() && !chunks::overlaps_file(extent);
        if is_plain && stale::starts_with_pointers(extent) {
            large::clear(extent);
        }
    }
    large::release(span);
}

/// Moves both cursors on by up to `spans`.
pub fn advance(spans: usize) {
    (0..spans)
        .take_while(|_| advance_small() | advance_large())
        .for_each(drop);
}

/// Moves both cursors to their ends, which merges all free neighbours.
pub fn finish() {
    advance(usize::MAX);
}

/// Turns every dead slot into a free one.
pub fn free_dead_slots(heap: View) {
    heap.slabs()
        .for_each(|slab| slab.cells().free_condemned(heap.stopped));
}

/// Overwrites the garbage, so that a program that still uses some of it fails at once.
///
/// # Safety
/// Marking must be done.
pub unsafe fn poison(heap: View) {
    heap.for_each_object(|object| {
        if object.state.get().is_condemned() {
            // SAFETY: the caller's promise.
            unsafe { poison_object(object) };
        }
    });
}

/// # Safety
/// Nothing may point at the object.
pub(super) unsafe fn poison_object(object: Object) {
    if !object.is_altered() {
        // SAFETY: the caller's promise. A vast one may be mostly untouched.
        unsafe {
            object
                .extent
                .intersect(Extent::new(object.extent.start, MIB))
                .fill(POISON)
        };
    }
}
