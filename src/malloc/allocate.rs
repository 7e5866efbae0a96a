//! The malloc family's logic: a few inlined instructions, and behind one cold call everything
//! else, including the decision to collect.
//!
//! Each thread counts its allocations down from a budget. When that runs out it comes here
//! although its cache could have served, which is how stress, housekeeping and sampling see a
//! program that only ever recycles.

use super::tracking::{self, Busy};
use super::{foreign, lifecycle};
use crate::base::{Address, Extent, MIB};
use crate::collect::{Reason, collect, pacing};
use crate::heap::class::{Class, MAX_SMALL};
use crate::heap::state::{self, Flags};
use crate::heap::{GRANULE, Object, cache, large, room};
use crate::os::{Errno, tls};
use crate::roots::declared;
use crate::{config, profile, stats};

const BUDGET_BYTES: usize = MIB;

#[derive(Clone, Copy)]
struct Request {
    size: usize,
    alignment: usize,
    zeroed: bool,
}

/// A budget above zero implies a cache, so the fast path tests only the one.
#[inline(always)]
fn from_cache(size: usize) -> Option<Address> {
    let class = Class::for_size(size)?;
    if tls::BUDGET.spend(size) {
        // SAFETY: see above.
        unsafe { cache::pop(class) }
    } else {
        None
    }
}

#[cold]
#[inline(never)]
extern "C" fn miss<const ZEROED: bool>(size: usize) -> Address {
    allocate(Request {
        size,
        alignment: GRANULE,
        zeroed: ZEROED,
    })
}

/// Null, with `errno` set, means out of memory; so for the others.
#[inline(always)]
pub fn malloc(size: usize) -> Address {
    from_cache(size).unwrap_or_else(|| miss::<false>(size))
}

#[inline(always)]
pub fn zeroed(size: usize) -> Address {
    match (Class::for_size(size), from_cache(size)) {
        (Some(class), Some(slot)) => clear(slot, class),
        _ => miss::<true>(size),
    }
}

/// Clears the whole slot, since programs rely on that up to `malloc_usable_size`.
#[inline(always)]
fn clear(slot: Address, class: Class) -> Address {
    // SAFETY: the slot has just been allocated, and is not yet the program's.
    Address::of(unsafe { libc::memset(slot.as_ptr(), 0, class.shape().slot_bytes) })
}

/// `alignment` is a power of two.
pub fn aligned(size: usize, alignment: usize) -> Address {
    if alignment <= GRANULE {
        return malloc(size);
    }
    let request = Request {
        size,
        alignment,
        zeroed: false,
    };
    let in_budget = size <= MAX_SMALL && tls::BUDGET.spend(size);
    // SAFETY: a budget above zero implies a cache.
    let cached = in_budget.then(|| unsafe { cache::pop(Class::for_aligned(size, alignment)?) });
    cached.flatten().unwrap_or_else(|| allocate(request))
}

pub fn pointer_free(size: usize) -> Address {
    let start = malloc(size);
    Object::allocated_at(start).inspect(|object| object.add_flags(Flags::POINTER_FREE));
    start
}

/// Small requests have been counted against the budget already.
fn allocate(request: Request) -> Address {
    lifecycle::start();
    let tracking = Busy::if_tracking();
    if request.size.max(request.alignment) <= large::MAX_SIZE {
        collect_if_due(if request.size > MAX_SMALL {
            request.size
        } else {
            0
        });
        if let Some(mut start) =
            try_allocate(request).or_else(|| after_out_of_memory(|| try_allocate(request)))
        {
            if tracking.is_some() {
                start = tracking::allocated(start, request.size);
            }
            renew_budget();
            return start;
        }
    }
    Errno::NO_MEMORY.set();
    Address::NULL
}

fn try_allocate(
    Request {
        size,
        alignment,
        zeroed,
    }: Request,
) -> Option<Address> {
    let Some(class) = Class::for_aligned(size, alignment) else {
        return room::allocate_large(size, alignment, zeroed);
    };
    room::allocate_small(class).map(|slot| if zeroed { clear(slot, class) } else { slot })
}

#[cold]
fn after_out_of_memory<T>(retry: impl Fn() -> Option<T>) -> Option<T> {
    // Other threads may take the room that a collection makes before this one gets to it.
    const ATTEMPTS: usize = 8;
    cache::flush();
    for _ in 0..ATTEMPTS {
        let reclaimed_before = stats::totals().reclaimed_bytes;
        collect(Reason::OutOfMemory);
        let outcome = retry().or_else(|| {
            room::give_back_all();
            retry()
        });
        if outcome.is_some() || stats::totals().reclaimed_bytes == reclaimed_before {
            return outcome;
        }
    }
    None
}

/// Counts `bytes` against the budget, and collects if it is time.
#[inline]
fn collect_if_due(bytes: usize) {
    if !tls::BUDGET.spend(bytes) {
        let allocated = tls::take_spent_budget();
        profile::note_spent(allocated);
        pacing::note_allocated(allocated + cache::take_unreported_bytes()).map(collect);
        room::housekeep();
    }
    if pacing::has_grown_enough() {
        collect(Reason::Growth);
    }
}

#[inline]
fn renew_budget() {
    if tls::GRANTED.get() == 0 && (cache::exists() || cache::create()) {
        let budget = config::get()
            .stress
            .map_or(BUDGET_BYTES, |period| period.div_ceil(16).min(BUDGET_BYTES));
        let budget = budget.min(profile::budget());
        tls::GRANTED.set(budget);
        tls::BUDGET.set(budget);
    }
}

#[inline(always)]
pub fn free(start: Address) {
    if !cache::try_push(start) {
        free_uncached(start);
    }
}

#[inline(never)]
extern "C" fn free_uncached(start: Address) {
    if !start.is_null() {
        free_object(start);
    }
}

#[inline(never)]
fn free_object(start: Address) {
    let Some(object) = Object::allocated_at(start) else {
        return foreign::free(start);
    };
    let tracking = Busy::if_tracking();
    if tracking.is_some() {
        tracking::freed(object);
    }
    if object.flags().has(Flags::PINNED) {
        declared::unpin_all(object);
    }
    if config::get().honor_free {
        room::free(object);
    } else if object.flags().has(Flags::KEPT) {
        object.limit_flags(Flags::POINTER_FREE);
    }
}

/// A slot is kept unless less than half of it would be used.
#[inline(always)]
fn suits(slot_bytes: usize, size: usize) -> bool {
    size < slot_bytes && slot_bytes <= 2 * size + 2 * GRANULE
}

#[inline(always)]
pub fn realloc(old: Address, size: usize) -> Address {
    match state::class_of(old).map(|class| class.shape().slot_bytes) {
        Some(slot_bytes) if size > 0 && suits(slot_bytes, size) => old,
        Some(slot_bytes) if size > 0 => relocate(Extent::new(old, slot_bytes), size),
        _ if old.is_null() => malloc(size),
        _ => realloc_unusual(old, size),
    }
}

#[inline(never)]
fn realloc_unusual(old: Address, size: usize) -> Address {
    if size == 0 {
        free(old);
        return Address::NULL;
    }
    let Some(object) = Object::allocated_at(old) else {
        return foreign::realloc(old, size, malloc);
    };
    let room = object.extent.len();
    let tracking = Busy::if_tracking();
    let in_place = || {
        if tracking.is_some() {
            tracking::resized(old, size, room);
        }
        old
    };
    // Shrinking in place would reuse a tail that a dangling pointer may still read.
    let may_resize = config::get().honor_free || size >= room;
    if object.is_large() && may_resize && (MAX_SMALL + 1..=large::MAX_SIZE).contains(&size) {
        collect_if_due(size.saturating_sub(room));
        let resized = room::resize_large(old, size);
        renew_budget();
        if resized {
            return in_place();
        }
    } else if suits(room, size) {
        return in_place();
    }
    drop(tracking);
    let lasting = object.flags().only(Flags::POINTER_FREE.with(Flags::KEPT));
    let new = relocate(object.extent, size);
    Object::allocated_at(new).inspect(|object| object.add_flags(lasting));
    new
}

#[inline(never)]
fn relocate(old: Extent, size: usize) -> Address {
    let new = malloc(size);
    if new.is_null() {
        // Like glibc, never fail to shrink.
        return if size < old.len() { old.start } else { new };
    }
    let may_move_pages = old.len() > MAX_SMALL && size >= old.len() && config::get().honor_free;
    // SAFETY: both objects are the caller's, each at least as long as what is copied.
    unsafe {
        if !(may_move_pages && large::move_contents(old, new)) {
            new.as_ptr::<u8>()
                .copy_from_nonoverlapping(old.start.as_ptr(), size.min(old.len()));
        }
    }
    free(old.start);
    new
}

pub fn usable_size(start: Address) -> usize {
    Object::allocated_at(start).map_or_else(|| foreign::usable_size(start), Object::usable_size)
}
