//! Large objects: whole pages, one span each.

use super::layout::TRAILER_BYTES;
use super::origin::Origin;
use super::space::{LARGE, hold};
use super::span::{Kind, Span};
use super::state::{Flags, State};
use super::{address_space, altered, chunks, counters};
use crate::base::{Address, Extent, KIB, MIB};
use crate::os::pages::Runs;
use crate::os::{PAGE, memory, pages};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

/// Requests above this could never be met, so they fail without a collection.
pub const MAX_SIZE: usize = 1 << 41;
/// From this size on, moving page tables beats copying, and the kernel's zeroes beat clearing.
pub const REMAP_BYTES: usize = 16 * MIB;
/// From this size on, moving page tables beats copying into pages that are not yet resident.
const REMAP_TO_CLEAN_BYTES: usize = MIB;
/// From this size on, it pays to ask which pages were ever touched.
const MAY_BE_SPARSE_BYTES: usize = 256 * KIB;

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

/// Zeroes pages without touching those that were never touched.
///
/// # Safety
/// The pages must be ours alone.
pub(super) unsafe fn clear(extent: Extent) {
    static ZEROS: [u8; PAGE] = [0; PAGE];
    let mut done = extent.start;
    // SAFETY: the caller's promise. A page that is not resident may be in swap, so it is discarded.
    unsafe {
        if extent.len() < MAY_BE_SPARSE_BYTES || address_space::large_reserve() >= extent.len() {
            return extent.fill(0);
        }
        if extent.len() < REMAP_BYTES {
            let _ = pages::for_each_resident_run(extent, |run| {
                if run.len() >= MAY_BE_SPARSE_BYTES / 4 {
                    memory::discard(Extent::between(done, run.start));
                    // A page that was only read is resident too, but is not yet the process's own.
                    let is_written = |page: &Extent| {
                        page.start.load::<[usize; 2]>() != [0; 2]
                            || *page.start.as_ptr::<[u8; PAGE]>() != ZEROS
                    };
                    let mut written = Runs::new(|pages: Extent| pages.fill(0));
                    run.pieces(PAGE)
                        .filter(is_written)
                        .for_each(|page| written.add(page));
                    done = run.end;
                }
            });
        }
        memory::discard(Extent::between(done, extent.end));
    }
}

/// Frees a span that the caller has made reserved.
pub(super) fn release(span: &'static Span) {
    if !span.altered.get() {
        altered::forget(LARGE.extent_of(span));
        LARGE.release(span, Kind::Dirty);
    // SAFETY: the span is ours alone. glibc would unmap it, so programs need not undo changes.
    } else if unsafe { memory::renew(LARGE.extent_of(span)) }.is_ok() {
        altered::forget(LARGE.extent_of(span));
        LARGE.release(span, Kind::Clean);
    }
}

/// Moves a large object's contents into a larger one by remapping, if that pays and works.
///
/// # Safety
/// Both must be the caller's own objects, `to` new, and `from` about to be freed.
pub unsafe fn move_contents(from: Address, to: Address) -> bool {
    let (Some(source), Some(target)) = (LARGE.span_at(from), LARGE.span_at(to)) else {
        return false;
    };
    let extent = LARGE.extent_of(source);
    let least = if target.zero_ahead.get() {
        REMAP_TO_CLEAN_BYTES
    } else {
        REMAP_BYTES
    };
    let pays = extent.len() >= least
        && address_space::large_reserve() == 0
        && !address_space::is_limited();
    if !pays || source.altered.get() || chunks::overlaps_file(extent) {
        return false;
    }
    // The mark keeps it from becoming file-backed between the look and the move.
    let is_anonymous = altered::before_call(extent, false) & chunks::FILE_BACKED == 0;
    let unstoppable = LARGE.free.lock();
    // SAFETY: the caller's promise.
    let moved = is_anonymous && !hold::is_held() && unsafe { memory::move_pages(extent, to) };
    drop(unstoppable);
    altered::after_calls(1);
    if moved {
        // Renewing it as it is freed joins the mappings again, and counts its pages as gone.
        source.altered.set(true);
    }
    moved
}

/// Records that the program locks pages of `extent`. Freeing unlocks them, unless the program has
/// asked that large objects never be unmapped.
pub fn note_locked(extent: Extent) {
    if address_space::large_reserve() == 0 {
        altered::note_large_objects(extent);
    }
}
