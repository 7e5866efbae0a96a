//! Large objects: whole pages, one span each.

use super::span::{Kind, Span};
use super::state::{Flags, State};
use super::{LARGE, SPARE_BYTES, footprint, sweep};
use crate::os::{Address, Extent, MIB, PAGE, memory};
use core::sync::atomic::{Ordering::SeqCst, compiler_fence};

/// Requests above this could never be met, so they fail without a collection.
pub const MAX_SIZE: usize = 1 << 41;
/// From this size on, moving page tables beats copying, and the kernel's zeroes beat clearing.
const REMAP_BYTES: usize = 16 * MIB;

fn pages_for(size: usize) -> usize {
    (size + SPARE_BYTES).div_ceil(PAGE)
}

pub fn extent() -> Extent {
    LARGE.extent()
}

/// `size` and `alignment` must not exceed [`MAX_SIZE`].
pub fn allocate(size: usize, alignment: usize, zeroed: bool) -> Option<Address> {
    let pages = pages_for(size);
    let (span, dirty) = loop {
        if let Some(span) = LARGE.allocate_dirty(pages, alignment) {
            break (span, true);
        }
        if !sweep::advance_large() {
            break (
                footprint::grow(|| LARGE.allocate_clean(pages, alignment))?,
                false,
            );
        }
    };
    let extent = LARGE.extent_of(span);
    if zeroed && dirty {
        // SAFETY: the span is ours alone.
        unsafe { clear(extent) };
    }
    footprint::count_in_use(extent.len() as isize);
    span.set_kind(Kind::Large);
    // The address is in a register by now, so a collection from here on finds the object.
    compiler_fence(SeqCst);
    span.state.set(State::flagged(Flags::NONE));
    Some(extent.start)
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

/// Frees a span that the caller has made held.
pub(super) fn release(span: &'static Span) {
    if !span.altered.get() {
        LARGE.release(span, Kind::Dirty);
    // SAFETY: the span is ours alone. glibc would unmap it, so programs need not undo changes.
    } else if unsafe { memory::renew(LARGE.extent_of(span)) }.is_ok() {
        LARGE.release(span, Kind::Clean);
    }
}

/// Gives a large object room for `size` bytes where it lies, if that can be done.
pub fn resize(object: Address, size: usize) -> bool {
    let Some(span) = LARGE.span_at(object) else {
        return false;
    };
    let (old, new) = (span.len(), pages_for(size));
    if new > old {
        // Garbage is room too, and copying costs less than faulting in new pages.
        sweep::finish_large();
        if LARGE.extend(span, new, old * PAGE < REMAP_BYTES).is_none() {
            return false;
        }
    } else if new < old && !span.altered.get() {
        LARGE.truncate(span, new);
    }
    footprint::count_in_use((span.len() as isize - old as isize) * PAGE as isize);
    footprint::trim();
    true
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
