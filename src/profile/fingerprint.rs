//! A hash of a lost block's contents. Nothing writes to garbage, so a change proves a hidden pointer.

use crate::base::hash::{as_words, mix};
use crate::base::{Extent, WORD};
use crate::heap::{Object, View};
use crate::os::PAGE;

/// The hash of a range is the sum of those of its parts, and zeros add nothing. So it stays the
/// same when a page that was left out as untouched comes to be read.
///
/// # Safety
/// `part` must be readable, and start at a whole word.
pub unsafe fn of_part(part: Extent) -> u64 {
    // SAFETY: the caller's promise.
    let bytes = unsafe { core::slice::from_raw_parts(part.start.as_ptr(), part.len()) };
    let words = as_words(bytes).zip((part.start.0 as u64..).step_by(WORD));
    let hashes = words.map(|(word, at)| if word == 0 { 0 } else { mix(mix(at, 0), word) });
    hashes.fold(0, u64::wrapping_add)
}

/// `None` if the roots leave nothing to go by. The allocator's own bytes do not count.
///
/// # Safety
/// With `has_tripwire`, the first page must be readable.
pub unsafe fn of(object: Object, has_tripwire: bool, heap: View) -> Option<u32> {
    let whole = Extent::new(object.extent.start, object.usable_size());
    let first = Extent::new(
        whole.start,
        whole.len().min(PAGE * usize::from(has_tripwire)),
    );
    let rest = Extent::between(first.end, whole.end);
    // Without /proc, an altered object is unscanned as a whole.
    if object.is_altered() && !rest.is_empty() && heap.readable(rest).next().is_none() {
        return None;
    }
    let parts = [first].into_iter().chain(heap.readable(rest));
    // SAFETY: the marker may read the same, and the caller vouches for a tripwire's page.
    let hashes = parts.map(|part| unsafe { of_part(part) });
    Some(hashes.fold(0, u64::wrapping_add) as u32)
}
