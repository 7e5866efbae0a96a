//! *Bars* keep a chunk as it is, spilled or not, while its pages may be more than plain memory.
//!
//! A bar is set before a call changes pages. Most changes pass, such as a lock on a key, so bars
//! are *doubted* in a pause and lifted if /proc afterwards shows no reason for them.
//!
//! Invariant: a bar stays until its call has ended and /proc has been read after that. It holds
//! because nothing is doubted while a call is under way, and each new bar ends the doubt.

use super::spilled::{self, BARRED, CHUNK_BYTES, DOUBTED, LASTING, SPILLED, STUCK};
use crate::base::Extent;
use crate::os::memory;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

/// A call that never returns, or that a forked child lacks, only makes all bars last.
static CALLS_UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

/// Bars `extent`, a part of the heap, for a call that is about to change its pages. Returns the
/// flags that any of its chunks had. [`after_calls`] must follow. Takes no lock.
pub fn before_call(extent: Extent, is_lasting: bool) -> u8 {
    CALLS_UNDER_WAY.fetch_add(1, SeqCst);
    let added = BARRED | if is_lasting { LASTING } else { 0 };
    spilled::chunks(extent).fold(0, |flags, (_, chunk)| {
        flags | chunk.update(|it| it & !DOUBTED | added)
    })
}

pub extern "C" fn after_calls(count: usize) {
    CALLS_UNDER_WAY.fetch_sub(count, SeqCst);
}

/// Bars a part of the heap that /proc shows to be changed, perhaps past our wrappers.
pub fn confirm(extent: Extent) {
    for (_, chunk) in spilled::chunks(extent) {
        chunk.update(|it| it & !DOUBTED | BARRED | if it & SPILLED != 0 { STUCK } else { 0 });
    }
}

/// The world must be stopped.
pub fn doubt(heap: Extent) {
    if CALLS_UNDER_WAY.load(SeqCst) == 0 {
        let passing = spilled::chunks(heap).filter(|it| it.1.is(BARRED) && !it.1.is(LASTING));
        passing.for_each(|(_, chunk)| _ = chunk.set(DOUBTED));
    }
}

pub fn is_any_doubted(heap: Extent) -> bool {
    spilled::chunks(heap).any(|(_, chunk)| chunk.is(DOUBTED))
}

/// All of /proc's list must have been read and [confirmed](confirm) since the last [`doubt`].
pub fn lift_doubted(heap: Extent) {
    for (extent, chunk) in spilled::chunks(heap).filter(|it| it.1.is(DOUBTED)) {
        // The list is silent on a hole, such as `MADV_DONTFORK` leaves in a child.
        let is_whole = memory::check_mapped(extent).is_ok();
        chunk.update(|it| match it & DOUBTED {
            0 => it,
            _ if is_whole => it & !(BARRED | STUCK | DOUBTED),
            _ => it & !DOUBTED | LASTING,
        });
    }
}

/// Lifts the bar from the chunks inside `extent`, which is plain memory that nobody uses.
#[inline]
pub(super) fn lift(extent: Extent) {
    spilled::chunks(extent.shrink_to(CHUNK_BYTES))
        .for_each(|(_, chunk)| chunk.clear(BARRED | STUCK | LASTING | DOUBTED));
}
