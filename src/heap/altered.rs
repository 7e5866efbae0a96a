//! The record of *altered* pages: those of the heap that the program has protected, locked, remapped
//! or given advice for, so that they may be more than plain memory.
//!
//! A large object is marked until it is freed, and the small space as a whole. Where there are chunks,
//! each is marked too. Most changes pass, such as a lock on a key, so a chunk's mark is rechecked: it
//! becomes unconfirmed in a pause, and goes if /proc afterwards shows no reason for it.
//!
//! Invariant: a chunk stays marked until its call has ended and /proc has been read after that. It
//! holds because no recheck starts while a call is under way, and each new mark is a confirmed one.

use super::chunks::{
    self, ALTERED, ALTERED_ON_FILE, CHUNK_BYTES, FILE_BACKED, UNCONFIRMED, UNLISTED,
};
use super::space::{self, LARGE, SMALL};
use crate::base::relaxed::Flag;
use crate::base::{Extent, Stopped};
use crate::os::{PAGE, memory};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

static IN_SMALL_SPACE: Flag = Flag::new(false);
static HAS_GUARDS: Flag = Flag::new(false);
/// A call that never returns, or that a forked child lacks, only makes all marks last.
static CALLS_UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

/// A guard faults without showing in the mappings.
pub fn note(extent: Extent, is_guard: bool) {
    note_large_objects(extent);
    if !extent.intersect(SMALL.extent()).is_empty() {
        IN_SMALL_SPACE.set(true);
    }
    if is_guard && !extent.intersect(space::extent()).is_empty() {
        HAS_GUARDS.set(true);
    }
}

pub fn note_large_objects(extent: Extent) {
    let mut rest = extent.intersect(LARGE.extent());
    while !rest.is_empty() {
        rest.start = LARGE.span_at(rest.start).map_or(rest.start + PAGE, |span| {
            span.altered.set(true);
            LARGE.extent_of(span).end
        });
    }
}

pub fn any_in_small_space() -> bool {
    IN_SMALL_SPACE.get()
}

pub fn any_guards() -> bool {
    HAS_GUARDS.get()
}

/// Marks the chunks of `extent` for a call that is about to change their pages. Returns the flags
/// that any of them had. [`after_calls`] must follow. Takes no lock.
pub fn before_call(extent: Extent, is_unlisted: bool) -> u8 {
    CALLS_UNDER_WAY.fetch_add(1, SeqCst);
    let added = ALTERED | if is_unlisted { UNLISTED } else { 0 };
    chunks::within(extent).fold(0, |all, (_, flags)| {
        all | flags.update(|it| it & !UNCONFIRMED | added)
    })
}

pub extern "C" fn after_calls(count: usize) {
    CALLS_UNDER_WAY.fetch_sub(count, SeqCst);
}

pub fn start_recheck(_: &Stopped) {
    if CALLS_UNDER_WAY.load(SeqCst) == 0 {
        let listed =
            chunks::within(space::extent()).filter(|it| it.1.is(ALTERED) && !it.1.is(UNLISTED));
        listed.for_each(|(_, flags)| _ = flags.update(|it| it | UNCONFIRMED));
    }
}

pub fn awaits_recheck() -> bool {
    chunks::within(space::extent()).any(|(_, flags)| flags.is(UNCONFIRMED))
}

/// Marks the chunks of a mapping that /proc shows to be changed, perhaps past our wrappers.
pub fn confirm(mapping: Extent) {
    for (_, flags) in chunks::within(mapping.intersect(space::extent())) {
        flags.update(|it| {
            it & !UNCONFIRMED
                | ALTERED
                | if it & FILE_BACKED != 0 {
                    ALTERED_ON_FILE
                } else {
                    0
                }
        });
    }
}

/// All of /proc's list must have been read and [confirmed](confirm) since [`start_recheck`].
pub fn finish_recheck() {
    for (chunk, flags) in chunks::within(space::extent()).filter(|it| it.1.is(UNCONFIRMED)) {
        // The list is silent on a hole, such as `MADV_DONTFORK` leaves in a child.
        let is_whole = memory::check_mapped(chunk).is_ok();
        flags.update(|it| match it & UNCONFIRMED {
            0 => it,
            _ if is_whole => it & FILE_BACKED,
            _ => it & !UNCONFIRMED | UNLISTED,
        });
    }
}

/// Unmarks the chunks inside `extent`, which is plain memory that nobody uses.
#[inline]
pub(super) fn forget(extent: Extent) {
    chunks::within(extent.shrink_to(CHUNK_BYTES))
        .for_each(|(_, flags)| _ = flags.update(|it| it & FILE_BACKED));
}
