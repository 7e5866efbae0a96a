//! `realloc`.

use super::allocate::malloc;
use super::call_site::CallSite;
use super::profiling;
use super::release::{self, free};
use super::{budget, foreign, scrub};
use crate::base::{Address, Extent};
use crate::collect::{concurrent, pacing};
use crate::config::{self, FreeMode};
use crate::heap::class::MAX_SMALL;
use crate::heap::state::{self, Flags};
use crate::heap::{GRANULE, Object, address_space, large, room};
use crate::pace::Wipe;
use crate::process::busy::Busy;
use crate::profile;

/// A slot is kept unless less than half of it would be used.
#[inline(always)]
fn suits(usable_bytes: usize, size: usize) -> bool {
    size <= usable_bytes && usable_bytes <= 2 * size + 2 * GRANULE
}

#[inline(always)]
pub fn realloc(old: Address, size: usize, site: CallSite) -> Address {
    match state::class_of(old).map(|class| class.usable_bytes()) {
        Some(usable) if size > 0 && suits(usable, size) => old,
        Some(usable) if size > 0 => relocate(Extent::new(old, usable), size, site),
        _ if old.is_null() => malloc(size, site),
        _ => scrub::call(old, size, site, 0, realloc_unusual),
    }
}

extern "C" fn realloc_unusual(old: Address, size: usize, site: CallSite, _: usize) -> Address {
    if size == 0 {
        free(old);
        return Address::NULL;
    }
    let Some(object) = release::claim(old) else {
        return foreign::realloc(old, size, |size| malloc(size, site));
    };
    let usable = object.usable_size();
    let tracking = Busy::if_tracking();
    let in_place = || {
        if tracking.is_some() {
            profiling::resized(old, size, object.extent.len());
        }
        old
    };
    // Shrinking in place would reuse a tail that a dangling pointer may still read.
    let may_resize = config::get().free == FreeMode::Honor || size > usable;
    if object.is_large() && may_resize && (MAX_SMALL + 1..=large::MAX_SIZE).contains(&size) {
        budget::spend(size.saturating_sub(usable), site.origin(size, None));
        let resized = room::resize_large(old, size, pacing::wipe() == Wipe::Everything);
        budget::renew();
        if resized {
            return in_place();
        }
    } else if suits(usable, size) {
        return in_place();
    }
    let lasting = object.flags().only(Flags::POINTER_FREE.with(Flags::KEPT));
    let is_growing = object.is_large() && (usable..=large::MAX_SIZE).contains(&size);
    let honors_free = config::get().free == FreeMode::Honor;
    // Other flags stand for records that know the object by its address.
    let may_move = is_growing && honors_free && lasting == object.flags() && tracking.is_none();
    drop(tracking);
    // Moving first extends the heap's tables, which a hopeless request must not leave vast.
    if let Some(moved) =
        (may_move && address_space::is_limited() && size - usable <= address_space::limit())
            .then(|| room::move_large(old, size))
            .flatten()
    {
        return moved;
    }
    let headroom = if is_growing && size - usable < usable / 4 {
        room::headroom(size)
    } else {
        0
    };
    // A report should show the size that the program asked for.
    let mut new = Address::NULL;
    if headroom > 0 && !profile::is_on() && config::get().max_heap.is_none() {
        new = malloc(size + headroom, site);
    }
    if new.is_null() {
        new = malloc(size, site);
    }
    // No page moves while the heap is marked, and a copy would double the block's memory.
    if is_growing && usable >= large::REMAP_BYTES && !new.is_null() {
        concurrent::interrupt();
    }
    // SAFETY: both objects are the caller's. A dangling pointer may read one that is only abandoned.
    let is_moved = is_growing
        && config::get().free != FreeMode::Ignore
        && unsafe { large::move_contents(old, new) };
    Object::allocated_at(new).inspect(|object| object.add_flags(lasting));
    replace(Extent::new(old, usable), new, size, is_moved)
}

#[inline(never)]
fn relocate(old: Extent, size: usize, site: CallSite) -> Address {
    replace(old, malloc(size, site), size, false)
}

/// Copies `old`, the usable part of an object, to `new` unless it `is_moved`, and frees it.
#[inline(always)]
fn replace(old: Extent, new: Address, size: usize, is_moved: bool) -> Address {
    if new.is_null() {
        // Like glibc, never fail to shrink.
        return if size <= old.len() { old.start } else { new };
    }
    if !is_moved {
        // SAFETY: both objects are the caller's, each at least as long as what is copied.
        unsafe {
            new.as_ptr::<u8>()
                .copy_from_nonoverlapping(old.start.as_ptr(), size.min(old.len()))
        };
    }
    free(old.start);
    new
}
