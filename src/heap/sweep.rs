//! Condemning objects before marking, and turning what stays condemned into free space.
//!
//! After a collection, one rover for each space goes once over all its spans. Allocation moves
//! them on only as far as it needs to, and always to the end before the heap grows.

use super::block::Block;
use super::span::{Kind, Span};
use super::state::State;
use super::{LARGE, SMALL, arena, footprint, for_each_object, large};
use crate::os::relaxed::{Flag, U32};
use crate::os::{Extent, KIB, MIB, WORD};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const POISON: u8 = 0xDB;

static EPOCH: U32 = U32::new(0);
static SMALL_ROVER: Rover = Rover::new();
static LARGE_ROVER: Rover = Rover::new();
static IS_LEAKING: Flag = Flag::new(false);

/// The id of the next span to look at.
struct Rover(AtomicUsize);

impl Rover {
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

/// How many collections have left garbage to find.
pub(super) fn epoch() -> u32 {
    EPOCH.get()
}

/// What the heap held when a collection began.
#[derive(Clone, Copy, Default)]
pub struct Census {
    pub allocated_bytes: usize,
    held_bytes: usize,
}

/// Condemns every allocated object. [`pardon_all`] or [`start`] must follow.
///
/// # Safety
/// The world must be stopped.
pub unsafe fn condemn_all() -> Census {
    let mut census = Census::default();
    for block in Block::all() {
        // SAFETY: the caller's promise.
        let [allocated, held] = unsafe { block.cells().condemn() };
        census.allocated_bytes += allocated * block.shape().slot_bytes;
        census.held_bytes += held * block.shape().slot_bytes;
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
    EPOCH.set(EPOCH.get() + 1);
    SMALL_ROVER.restart();
    LARGE_ROVER.restart();
    arena::report_all();
    footprint::set_in_use(live_bytes + census.held_bytes);
    IS_LEAKING.set(census.allocated_bytes.saturating_sub(live_bytes) >= 256 * KIB);
}

/// Looks at one more span of the small space; false when none is left.
pub(super) fn advance_small() -> bool {
    SMALL_ROVER
        .advance(|id| SMALL.span_numbered(id))
        .map(arena::look_for_garbage)
        .is_some()
}

/// Looks at one more span of the large space; false when none is left.
pub(super) fn advance_large() -> bool {
    LARGE_ROVER
        .advance(|id| LARGE.span_numbered(id))
        .map(claim_garbage)
        .is_some()
}

pub(super) fn finish_large() {
    while advance_large() {}
}

fn claim_garbage(span: &'static Span) {
    let is_garbage = || span.is(Kind::Large) && span.state.get().is_available();
    let claimed = is_garbage() && {
        let _alone = LARGE.free.lock();
        is_garbage().then(|| span.state.set(State::HELD)).is_some()
    };
    if claimed {
        let extent = LARGE.extent_of(span);
        // SAFETY: the span is held, so ours alone, and all plain memory.
        unsafe {
            if !span.altered.get() && starts_with_pointers(extent) {
                large::clear(extent);
            }
        }
        large::release(span);
    }
}

/// Looks at the first words of a dead object. Its pointers would keep other garbage alive from the
/// unwritten parts of a new one, but clearing what has none would slow every leak for nothing.
///
/// # Safety
/// The object must be readable.
pub(super) unsafe fn starts_with_pointers(object: Extent) -> bool {
    let (heap, words) = (super::extent(), (object.len() / WORD).min(32));
    // SAFETY: the caller's promise.
    (0..words).any(|word| heap.contains(unsafe { (object.start + word * WORD).load() }))
}

/// Moves both rovers on by up to `spans`.
pub fn advance(spans: usize) {
    (0..spans)
        .take_while(|_| advance_small() | advance_large())
        .for_each(drop);
}

/// Moves both rovers to their ends, which merges all free neighbours.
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

/// Whether the last collection found enough garbage for its stale pointers to matter.
pub(super) fn is_leaking() -> bool {
    IS_LEAKING.get()
}
