//! The heap: objects that never move, and side tables that find one from any address inside it.
//!
//! Small objects lie below the boundary, in slabs of one size class each; large ones lie above it,
//! in whole pages. No header or link is stored among them, so a stray write cannot damage the
//! allocator and nothing of ours keeps garbage alive. The heap never starts a collection: it
//! reports what is in use and when it is out of room, and its caller decides.
//!
//! Start reading at `room`, which says how room is found and given back.

pub mod address_space;
pub mod altered;
mod arena;
pub mod cache;
pub mod chunks;
pub mod class;
mod counters;
mod coverage;
pub mod epoch;
pub mod footprint;
pub mod large;
mod layout;
pub mod lost;
mod object;
pub mod occupancy;
pub mod old;
pub mod origin;
pub mod room;
mod slab;
mod space;
mod span;
pub mod stale;
pub mod state;
pub mod sweep;
mod thinning;
pub mod unstopped;
mod view;
pub mod watch;

pub use coverage::{Coverage, Pager};
pub use epoch::{LEAST_LEAK, is_leaking};
pub use layout::{GRANULE, TRAILER_BYTES, boundary};
pub use object::{Object, large_objects, objects_in, sparse_objects};
pub use space::{extent, prefer_huge_page};
pub use view::View;

use crate::os::{Locks, region};
use space::{LARGE, SMALL};

/// Chooses where the heap will lie; nothing is mapped yet. Called once, before any other call.
/// Without `fast_free`, every `free` and `realloc` takes the cold path.
pub fn init(max_bytes: usize, fast_free: bool) {
    layout::set_boundary(region::heap_boundary());
    counters::CAP.set(max_bytes);
    state::set_fast_free(fast_free);
}

/// With all of these taken, no thread is stopped or forked in the middle of a change.
pub fn locks() -> impl Locks {
    let spaces = [&SMALL.free.raw, &LARGE.free.raw];
    [cache::lock()]
        .into_iter()
        .chain(arena::locks())
        .chain(spaces)
}
