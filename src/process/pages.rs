//! The one event for the program's calls that change pages. `cshim/wrap/memory.c` tells which is which.

use crate::base::Extent;
use crate::heap::{self, altered, chunks, large, room};
use crate::os::limits;
use crate::roots::sharing;
use crate::{collect, spill};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub enum Change {
    Protect,
    /// Advice that stays with the mapping.
    Advise,
    /// Unmapping, mapping over, or another change that /proc does not show.
    Replace,
    /// The source of `mremap`.
    Move,
    Guard,
    /// Advice that discards their contents.
    Empty,
    /// Advice that takes them out of the page tables, and keeps their contents.
    PageOut,
    Lock,
    LockAll,
}

/// Called before the call. `advice` is that of [`Change::Guard`] or [`Change::Empty`], or else zero.
/// Returns the count for [`altered::after_calls`].
pub extern "C" fn before_change(extent: Extent, change: Change, advice: i32) -> usize {
    use Change::*;
    let in_heap = extent.intersect(heap::extent());
    let concerns_chunks = chunks::are_enabled() && change != PageOut && !in_heap.is_empty();
    if concerns_chunks {
        let flags = altered::before_call(in_heap, matches!(change, Replace | Move | Guard));
        if let Some(effect) = spill::Effect::of(in_heap, advice, flags) {
            collect::with_world(|world| {
                collect::concurrent::interrupt();
                spill::recall_for_call(world, in_heap, effect)
            });
        }
    }
    if matches!(change, Protect | Advise | Replace | Move | Guard) {
        altered::note(extent, change == Guard);
    }
    // A marker reads the small space in place, and loses track of what moves. No new one starts on
    // altered pages.
    let is_small = !in_heap.is_empty() && in_heap.start < heap::boundary();
    let loses_track = change == Move && !collect::snapshot::is_chosen();
    if loses_track || is_small && matches!(change, Protect | Replace | Move | Guard) {
        collect::concurrent::interrupt();
    }
    match change {
        Protect => sharing::note_reprotected(extent),
        Move => sharing::note_moved(extent),
        Empty | PageOut => sharing::note_dropped(extent),
        Lock => large::note_locked(extent),
        LockAll => {
            // Every mapped page now counts against a limit.
            limits::LOCKS_ALL.set(true);
            room::unmap_unused();
        }
        Advise | Replace | Guard => {}
    }
    concerns_chunks.into()
}
