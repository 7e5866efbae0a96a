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

use super::block::Block;
use super::object::for_each_object;
use super::space::{LARGE, SMALL};
use super::span::{Kind, Span};
use super::state::State;
use super::{arena, counters, epoch, large, stale};
use crate::base::{Extent, KIB, MIB};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

const POISON: u8 = 0xDB;

static SMALL_CURSOR: Cursor = Cursor::new();
static LARGE_CURSOR: Cursor = Cursor::new();

/// The id of the next span to look at.
struct Cursor(AtomicUsize);

impl Cursor {
    const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    fn restart(&self) {
        self.0.store(0, Relaxed);
    }

    /// A thread may be stopped in here, and must not undo a restart when it goes on.
    fn advance(&self, numbered: impl Fn(usize) -> Option<&'static Span>) -> Option<&'static Span> {
        numbered(
            self.0
                .fetch_update(Relaxed, Relaxed, |id| numbered(id).map(|_| id + 1))
                .ok()?,
        )
    }
}

/// What the heap held when a collection began.
#[derive(Clone, Copy, Default)]
pub struct Census {
    pub allocated_bytes: usize,
    reserved_bytes: usize,
}

/// Condemns every allocated object. [`pardon_all`] or [`start`] must follow.
///
/// # Safety
/// The world must be stopped.
pub unsafe fn condemn_all() -> Census {
    let mut census = Census::default();
    for block in Block::all() {
        // SAFETY: the caller's promise.
        let [allocated, reserved] = unsafe { block.cells().condemn() };
        census.allocated_bytes += allocated * block.shape().slot_bytes;
        census.reserved_bytes += reserved * block.shape().slot_bytes;
    }
    for span in LARGE.spans(Kind::Large) {
        span.state.set(span.state.get().condemned());
        if span.state.get().is_condemned() {
            census.allocated_bytes += LARGE.extent_of(span).len();
        }
    }
    census
}

/// Undoes [`condemn_all`]. The world must be stopped.
pub fn pardon_all() {
    for_each_object(|object| object.state.set(object.state.get().pardoned()));
}

/// Makes what is still condemned available. The world must be stopped.
pub fn start(census: Census, live_bytes: usize) {
    epoch::advance(census.allocated_bytes.saturating_sub(live_bytes) >= 256 * KIB);
    SMALL_CURSOR.restart();
    LARGE_CURSOR.restart();
    arena::report_all();
    counters::set_in_use(live_bytes + census.reserved_bytes);
}

/// Looks at one more span of the small space; false when none is left.
pub(super) fn advance_small() -> bool {
    SMALL_CURSOR
        .advance(|id| SMALL.span_numbered(id))
        .map(arena::sweep_block)
        .is_some()
}

/// Looks at one more span of the large space; false when none is left.
pub(super) fn advance_large() -> bool {
    LARGE_CURSOR
        .advance(|id| LARGE.span_numbered(id))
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
        let extent = LARGE.extent_of(span);
        // SAFETY: the span is reserved, so ours alone, and all plain memory.
        unsafe {
            if !span.altered.get() && stale::starts_with_pointers(extent) {
                large::clear(extent);
            }
        }
        large::release(span);
    }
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
///
/// # Safety
/// The world must be stopped.
pub unsafe fn free_dead_slots() {
    // SAFETY: the caller's promise.
    Block::all().for_each(|block| unsafe { block.cells().free_condemned() });
}

/// Overwrites the garbage, so that a program that still uses some of it fails at once.
///
/// # Safety
/// The world must be stopped, and marking done.
pub unsafe fn poison() {
    for_each_object(|object| {
        if object.state.get().is_condemned() && !object.is_altered() {
            // SAFETY: nothing points at the object. A vast one may be mostly untouched.
            unsafe {
                object
                    .extent
                    .intersect(Extent::new(object.extent.start, MIB))
                    .fill(POISON)
            };
        }
    });
}
