//! Stale pointers: what a dead object leaves in its slot.

use super::space;
use crate::base::{Address, Extent, WORD};

/// Looks at the first words of a dead object. Its pointers would keep other garbage alive from the
/// unwritten parts of a new one, but clearing what has none would slow every leak for nothing.
///
/// # Safety
/// The object must be readable.
pub unsafe fn starts_with_pointers(object: Extent) -> bool {
    // SAFETY: the caller's promise.
    unsafe { has_pointers(object.intersect(Extent::new(object.start, 32 * WORD))) }
}

/// Whether any aligned word of the range points into the heap.
///
/// # Safety
/// The range must be readable, and start at a word.
#[inline(never)]
pub unsafe fn has_pointers(range: Extent) -> bool {
    let heap = space::extent();
    // SAFETY: the caller's promise.
    let words =
        unsafe { core::slice::from_raw_parts(range.start.as_ptr::<Address>(), range.len() / WORD) };
    // The upper halves alone can be compared several at a time.
    let (low, span) = (
        (heap.start.0 >> 32) as u32,
        ((heap.end.0 >> 32) - (heap.start.0 >> 32)) as u32,
    );
    words.iter().fold(false, |any, word| {
        any | (((word.0 >> 32) as u32).wrapping_sub(low) <= span)
    })
}
