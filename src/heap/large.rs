//! Large objects: whole pages, one span each.

use super::counters;
use super::layout::TRAILER_BYTES;
use super::origin::Origin;
use super::space::LARGE;
use super::span::{Kind, Span};
use super::state::{Flags, State};
use crate::base::{Address, Extent, MIB};
use crate::os::{PAGE, memory};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

/// Requests above this could never be met, so they fail without a collection.
pub const MAX_SIZE: usize = 1 << 41;
/// From this size on, moving page tables beats copying, and the kernel's zeroes beat clearing.
pub(super) const REMAP_BYTES: usize = 16 * MIB;

pub(super) fn pages_for(size: usize) -> usize {
    (size + TRAILER_BYTES).div_ceil(PAGE)
}

pub fn extent() -> Extent {
    LARGE.extent()
}

/// Makes an object of a span in transit, and with `zeroed` clears it first.
pub(super) fn format(span: &'static Span, zeroed: bool, origin: Origin) -> Address {
    let extent = LARGE.extent_of(span);
    if zeroed {
        // SAFETY: the span is ours alone.
        unsafe { clear(extent) };
    }
    counters::count_in_use(extent.len() as isize);
    span.origin.set(origin.0);
    span.set_kind(Kind::Large);
    // The address is in a register by now, so a collection from here on finds the object.
    compiler_fence(SeqCst);
    span.state.set(State::flagged(Flags::NONE));
    extent.start
}

/// # Safety
/// The pages must be ours alone.
pub(super) unsafe fn clear(extent: Extent) {
    // SAFETY: the caller's promise.
    unsafe {
        if extent.len() >= REMAP_BYTES {
            memory::discard(extent)
        } else {
            extent.fill(0)
        }
    }
}

/// Frees a span that the caller has made reserved.
pub(super) fn release(span: &'static Span) {
    if !span.altered.get() {
        LARGE.release(span, Kind::Dirty);
    // SAFETY: the span is ours alone. glibc would unmap it, so programs need not undo changes.
    } else if unsafe { memory::renew(LARGE.extent_of(span)) }.is_ok() {
        LARGE.release(span, Kind::Clean);
    }
}

/// Moves a large object's contents into a larger one by remapping, if that pays and works.
///
/// # Safety
/// Both must be the caller's own objects, and `from` about to be freed.
pub unsafe fn move_contents(from: Extent, to: Address) -> bool {
    // SAFETY: the caller's promise.
    from.len() >= REMAP_BYTES
        && LARGE
            .span_at(from.start)
            .is_some_and(|span| !span.altered.get())
        && unsafe { memory::move_pages(from, to) }
}

/// Records that the pages of `extent` may no longer be plain memory.
pub fn note_altered(extent: Extent) {
    let mut rest = extent.intersect(LARGE.extent());
    while !rest.is_empty() {
        rest.start = LARGE.span_at(rest.start).map_or(rest.start + PAGE, |span| {
            span.altered.set(true);
            LARGE.extent_of(span).end
        });
    }
}
