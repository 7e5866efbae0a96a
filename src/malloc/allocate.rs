//! `malloc` and its kin: a few inlined instructions, and behind one cold call everything else.

use super::call_site::CallSite;
use super::profiling;
use super::{budget, foreign, scrub};
use crate::base::{Address, Extent, KIB, MIB};
use crate::collect::{collect, pacing};
use crate::heap::class::{Class, MAX_SMALL};
use crate::heap::origin::Origin;
use crate::heap::state::Flags;
use crate::heap::{self, GRANULE, Object, TRAILER_BYTES, cache, chunks, large, room, stale, watch};
use crate::mark::scan;
use crate::os::{Errno, PAGE, tls};
use crate::pace::{Reason, Wipe};
use crate::process::busy::Busy;
use crate::process::start;
use crate::stats;

#[inline(always)]
fn from_cache(size: usize, class: Option<Class>, site: CallSite) -> Option<Address> {
    let (class, origin) = (class?, site.origin(size, class));
    if tls::BUDGET.spend(size) && origin.needs_no_note() {
        // SAFETY: a thread with budget left has a cache, and the slot is not yet the program's.
        unsafe { cache::pop(class).inspect(|&slot| origin.store(slot, class)) }
    } else {
        None
    }
}

#[cold]
#[inline(never)]
pub extern "C" fn miss<const ZEROED: bool>(size: usize, site: CallSite) -> Address {
    if scrub::is_from_loader(site) {
        return scrub::keeping_vectors(size, site, serve_miss::<ZEROED>);
    }
    serve_miss::<ZEROED>(size, site)
}

/// Serves the allocations that left the fast path only for some care of their slot.
#[inline(always)]
extern "C" fn serve_miss<const ZEROED: bool>(size: usize, site: CallSite) -> Address {
    if let Some(class) = Class::for_size(size).filter(|_| budget::has_any_left()) {
        let origin = site.origin(size, Some(class));
        // SAFETY: as in `from_cache`.
        unsafe {
            if let Some(slot) = origin.is_familiar().then(|| cache::pop(class)).flatten() {
                return hand_over(slot, class, origin, ZEROED);
            }
        }
    }
    scrub::call(size, site, GRANULE, ZEROED, allocate)
}

/// Null, with `errno` set, means out of memory; so for the others.
#[inline(always)]
pub fn malloc(size: usize, site: CallSite) -> Address {
    cached(size, site).unwrap_or_else(|| miss::<false>(size, site))
}

/// The fast path of `malloc`. Where it fails, [`miss`] must follow.
#[inline(always)]
pub fn cached(size: usize, site: CallSite) -> Option<Address> {
    from_cache(size, Class::for_size(size), site)
}

#[inline(always)]
pub fn zeroed(size: usize, site: CallSite) -> Address {
    let class = Class::for_size(size);
    match (class, from_cache(size, class, site)) {
        // SAFETY: the slot is not yet the program's.
        (Some(class), Some(slot)) => unsafe { clear(slot, class) },
        _ => miss::<true>(size, site),
    }
}

/// Clears a slot up to `malloc_usable_size`, as programs rely on.
///
/// # Safety
/// The slot must have just been allocated, and not yet be the program's.
#[inline(always)]
unsafe fn clear(slot: Address, class: Class) -> Address {
    // SAFETY: the caller's promise.
    Address::of(unsafe { libc::memset(slot.as_ptr(), 0, class.usable_bytes()) })
}

/// Does all that a new slot can need.
///
/// # Safety
/// As for [`clear`].
#[inline(always)]
unsafe fn hand_over(slot: Address, class: Class, origin: Origin, zeroed: bool) -> Address {
    // SAFETY: the caller's promise.
    unsafe {
        origin.store(slot, class);
        // A block that is seldom allocated often lasts, and a stale word in it would too.
        let is_rare = !origin.needs_no_note() && {
            watch::note(slot);
            origin.count_use()
        };
        // A long slot may be mostly untouched, and should stay so.
        let is_stale =
            || class.usable_bytes() <= KIB || seems_stale(Extent::new(slot, class.usable_bytes()));
        if zeroed || (is_rare || budget::is_wiping()) && is_stale() {
            clear(slot, class)
        } else {
            slot
        }
    }
}

/// Whether the last owner seems to have left pointers in `room`.
///
/// # Safety
/// It must be readable, start at a word, and be nobody else's.
#[inline(never)]
unsafe fn seems_stale(room: Extent) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        if pacing::wipe() < Wipe::Closely {
            return stale::has_pointers(Extent::new(room.start, room.len().min(32 * KIB)));
        }
        let bytes = core::slice::from_raw_parts(room.start.as_ptr(), room.len().min(MIB));
        let mut has_any = false;
        scan::for_each_pointer(bytes, heap::extent(), |_| has_any = true);
        has_any
    }
}

/// `alignment` is a power of two.
pub fn aligned(size: usize, alignment: usize, site: CallSite) -> Address {
    any(size, site, alignment, false)
}

/// `alignment` is a power of two.
pub extern "C" fn any(size: usize, site: CallSite, alignment: usize, is_zeroed: bool) -> Address {
    if alignment <= GRANULE {
        return if is_zeroed {
            zeroed(size, site)
        } else {
            malloc(size, site)
        };
    }
    let class = Class::for_aligned(size, alignment);
    match (class, from_cache(size, class, site)) {
        // SAFETY: the slot is not yet the program's.
        (Some(class), Some(slot)) if is_zeroed => unsafe { clear(slot, class) },
        (_, Some(slot)) => slot,
        _ => scrub::call(size, site, alignment, is_zeroed, allocate),
    }
}

/// The usable size that [`any`] gives, or 0 if it must fail.
pub extern "C" fn good_size(size: usize, alignment: usize) -> usize {
    match Class::for_aligned(size, alignment) {
        Some(class) => class.usable_bytes(),
        None if size.max(alignment) > large::MAX_SIZE => 0,
        None => (size + TRAILER_BYTES).next_multiple_of(PAGE) - TRAILER_BYTES,
    }
}

pub fn pointer_free(size: usize, site: CallSite) -> Address {
    let start = malloc(size, site);
    Object::allocated_at(start).inspect(|object| object.add_flags(Flags::POINTER_FREE));
    start
}

/// Requests that a class serves have been counted against the budget already.
extern "C" fn allocate(size: usize, site: CallSite, alignment: usize, zeroed: bool) -> Address {
    start::heap();
    let tracking = Busy::if_tracking();
    if size.max(alignment) <= large::MAX_SIZE {
        let class = Class::for_aligned(size, alignment);
        let origin = site.origin(size, class);
        budget::spend(class.map_or(size.max(MAX_SMALL), |_| 0), origin);
        let is_new_code = !origin.is_familiar();
        let attempt = || try_allocate(size, alignment, class, zeroed, site.record(size, class));
        if let Some(mut start) = attempt().or_else(|| after_out_of_memory(size, attempt)) {
            if tracking.is_some() {
                start = profiling::allocated(start, size, is_new_code);
            }
            budget::renew();
            // New code binds the functions that it calls, before and between its allocations.
            if is_new_code {
                scrub::after_loader();
            }
            return start;
        }
        budget::renew();
    }
    Errno::NO_MEMORY.set();
    Address::NULL
}

fn try_allocate(
    size: usize,
    alignment: usize,
    class: Option<Class>,
    zeroed: bool,
    origin: Origin,
) -> Option<Address> {
    let Some(class) = class else {
        let (zeroed, is_rare) = (
            zeroed || pacing::wipe() == Wipe::Everything,
            origin.count_use(),
        );
        // SAFETY: the pages have just been taken for this block.
        let is_stale = |pages| (is_rare || budget::is_wiping()) && unsafe { seems_stale(pages) };
        return room::allocate_large(size, alignment, zeroed, is_stale, origin);
    };
    let slot = room::allocate_small(class, pacing::care())?;
    // SAFETY: the slot is not yet the program's.
    Some(unsafe { hand_over(slot, class, origin, zeroed) })
}

/// Makes what room it can for `bytes` more, and tries again.
#[cold]
fn after_out_of_memory<T>(bytes: usize, retry: impl Fn() -> Option<T>) -> Option<T> {
    // Other threads may take the room that a collection makes before this one gets to it.
    const ATTEMPTS: u8 = 8;
    cache::flush();
    let (mut failures, mut recalls) = (0, false);
    for attempt in 0..ATTEMPTS {
        let reclaimed_before = stats::totals().reclaimed_bytes;
        let collected = collect(Reason::OutOfMemory { failures, recalls });
        let outcome = retry().or_else(|| {
            room::give_back_all();
            retry()
        });
        let after = stats::totals();
        let would_do = |more: usize| {
            collected
                && more > 0
                && bytes
                    <= pacing::consult(|pacer, _| pacer.room_below_limits()).saturating_add(more)
        };
        // Chunks can also have come back unasked, after this collection kept their garbage.
        let has_recalled = recalls || attempt == 0 && collected && chunks::are_enabled();
        // Any block may be held by spilled garbage alone.
        recalls = attempt == 0 && after.spilled_bytes > 0 && would_do(after.heap_bytes);
        // A request that nothing could meet must not cost the spared blocks their lives.
        let shrinks = !recalls && !has_recalled && would_do(after.spared_bytes);
        failures += u8::from(shrinks);
        let may_gain =
            after.reclaimed_bytes > reclaimed_before || recalls || has_recalled || shrinks;
        if outcome.is_some() || !may_gain {
            return outcome;
        }
    }
    None
}

pub extern "C" fn usable_size(block: Address) -> usize {
    Object::allocated_at(block).map_or_else(|| foreign::usable_size(block), Object::usable_size)
}
