//! Stale pointers: what a dead object leaves in its slot.

use super::space;
use crate::base::{Extent, WORD};

/// Looks at the first words of a dead object. Its pointers would keep other garbage alive from the
/// unwritten parts of a new one, but clearing what has none would slow every leak for nothing.
///
/// # Safety
/// The object must be readable.
pub unsafe fn starts_with_pointers(object: Extent) -> bool {
    let (heap, words) = (space::extent(), (object.len() / WORD).min(32));
    // SAFETY: the caller's promise.
    (0..words).any(|word| heap.contains(unsafe { (object.start + word * WORD).load() }))
}
