//! `realloc`.

use super::allocate::malloc;
use super::call_site::CallSite;
use super::release::{self, free};
use super::tracking::{self, Busy};
use super::{budget, foreign, scrub};
use crate::base::{Address, Extent};
use crate::config::{self, FreeMode};
use crate::heap::class::MAX_SMALL;
use crate::heap::state::{self, Flags};
use crate::heap::{GRANULE, Object, TRAILER_BYTES, large, room};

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
            tracking::resized(old, size, object.extent.len());
        }
        old
    };
    // Shrinking in place would reuse a tail that a dangling pointer may still read.
    let may_resize = config::get().free == FreeMode::Honor || size > usable;
    if object.is_large() && may_resize && (MAX_SMALL + 1..=large::MAX_SIZE).contains(&size) {
        budget::spend(size.saturating_sub(usable));
        let resized = room::resize_large(old, size);
        budget::renew();
        if resized {
            return in_place();
        }
    } else if suits(usable, size) {
        return in_place();
    }
    drop(tracking);
    let lasting = object.flags().only(Flags::POINTER_FREE.with(Flags::KEPT));
    let new = relocate(Extent::new(old, usable), size, site);
    Object::allocated_at(new).inspect(|object| object.add_flags(lasting));
    new
}

/// `old` is the usable part of an object.
#[inline(never)]
fn relocate(old: Extent, size: usize, site: CallSite) -> Address {
    let new = malloc(size, site);
    if new.is_null() {
        // Like glibc, never fail to shrink.
        return if size <= old.len() { old.start } else { new };
    }
    let may_move_pages =
        old.len() > MAX_SMALL && size > old.len() && config::get().free != FreeMode::Ignore;
    // SAFETY: both objects are the caller's, each at least as long as what is copied.
    unsafe {
        if !(may_move_pages
            && large::move_contents(Extent::new(old.start, old.len() + TRAILER_BYTES), new))
        {
            new.as_ptr::<u8>()
                .copy_from_nonoverlapping(old.start.as_ptr(), size.min(old.len()));
        }
    }
    free(old.start);
    new
}
