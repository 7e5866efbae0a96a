//! What the latest collection, and the latest fork, left for the allocator to know.

use crate::base::relaxed::{Flag, U32};
use crate::base::{KIB, Stopped};

/// Less garbage than this is no sign of a leak.
pub const LEAST_LEAK: usize = 256 * KIB;

struct Latest {
    epoch: U32,
    generation: U32,
    is_leaking: Flag,
}

static LATEST: Latest = Latest {
    epoch: U32::new(0),
    generation: U32::new(0),
    is_leaking: Flag::new(false),
};

/// How many collections have left garbage to find. Nothing is reclaimed before it has advanced.
pub extern "C" fn current() -> u32 {
    LATEST.epoch.get()
}

/// Whether the last collection found more than a little garbage.
pub fn is_leaking() -> bool {
    LATEST.is_leaking.get()
}

pub fn advance(_: &Stopped, is_leaking: bool) {
    LATEST.epoch.set(LATEST.epoch.get() + 1);
    note_leaking(is_leaking);
}

pub fn note_leaking(is_leaking: bool) {
    LATEST.is_leaking.set(is_leaking);
}

/// The depth of this process in the tree of forks.
pub fn generation() -> u32 {
    LATEST.generation.get()
}

pub fn start_generation() {
    LATEST
        .generation
        .set(LATEST.generation.get().wrapping_add(1));
}
