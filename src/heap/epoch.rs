//! What the latest collection, and the latest fork, left for the allocator to know.

use crate::base::relaxed::{Flag, U32};
use crate::base::{KIB, Stopped};

/// Less garbage than this is no sign of a leak.
pub const LEAST_LEAK: usize = 256 * KIB;

static EPOCH: U32 = U32::new(0);
static GENERATION: U32 = U32::new(0);
static IS_LEAKING: Flag = Flag::new(false);

/// How many collections have left garbage to find. Nothing is reclaimed before it has advanced.
pub extern "C" fn current() -> u32 {
    EPOCH.get()
}

/// Whether the last collection found more than a little garbage.
pub fn is_leaking() -> bool {
    IS_LEAKING.get()
}

pub fn advance(_: &Stopped, is_leaking: bool) {
    EPOCH.set(EPOCH.get() + 1);
    note_leaking(is_leaking);
}

pub fn note_leaking(is_leaking: bool) {
    IS_LEAKING.set(is_leaking);
}

/// The depth of this process in the tree of forks.
pub fn generation() -> u32 {
    GENERATION.get()
}

pub fn start_generation() {
    GENERATION.set(GENERATION.get().wrapping_add(1));
}
