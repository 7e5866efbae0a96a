//! The heap: objects that never move, and side tables that find one from any address inside it.
//!
//! Small objects lie below the origin, in blocks of one size class each; large ones lie above it,
//! in whole pages. No header or link is stored among them, so a stray write cannot damage the
//! allocator and nothing of ours keeps garbage alive. The heap never starts a collection: it
//! reports what is in use and when it is out of room, and its caller decides.

mod arena;
mod block;
pub mod cache;
pub mod class;
pub mod footprint;
mod free_spans;
pub mod large;
mod object;
mod space;
mod span;
pub mod state;
pub mod sweep;

pub use object::{Object, for_each_object, for_each_object_in, large_objects};

use crate::os::relaxed::Word;
use crate::os::{Address, Extent, PAGE, zone};
use space::Space;

/// Small objects are aligned to, and sized in, granules.
pub const GRANULE: usize = 16;
/// Keeps a pointer one past the end of an object inside it.
pub const SPARE_BYTES: usize = 1;

static SMALL: Space<{ class::BLOCK_UNIT }, true> = Space::new();
static LARGE: Space<PAGE, false> = Space::new();
static ORIGIN: Word = Word::new(0);

/// Chooses where the heap will lie; nothing is mapped yet. Called once, before any other call.
/// Without `fast_free`, every `free` and `realloc` takes the cold path.
pub fn init(max_bytes: usize, fast_free: bool) {
    ORIGIN.set(zone::heap_origin().0);
    footprint::set_cap(max_bytes);
    cache::set_fast_free(fast_free);
}

#[inline(always)]
pub fn origin() -> Address {
    Address(ORIGIN.get())
}

/// All the addresses at which an object might be.
pub fn extent() -> Extent {
    Extent::between(SMALL.extent().start, LARGE.extent().end)
}

/// Takes every heap lock, so that no thread is stopped or forked in the middle of a change.
pub fn hold() {
    cache::hold();
    arena::hold();
    SMALL.free.hold();
    LARGE.free.hold();
}

/// # Safety
/// Must follow [`hold`].
pub unsafe fn release() {
    // SAFETY: the caller's promise.
    unsafe {
        LARGE.free.release();
        SMALL.free.release();
        arena::release();
        cache::release();
    }
}
