//! What sets one collector apart from another.

use crate::heap::sweep::Census;

/// What a collector does with the garbage, once marking has left it condemned.
pub trait Collector {
    /// # Safety
    /// The world must be stopped.
    unsafe fn reclaim(&self, census: Census, live_bytes: usize);
}
