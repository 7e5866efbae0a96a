//! Thread caches, and the fast paths of `malloc` and `free`.
//!
//! A cache has a bin for each class: a stack of addresses, kept apart from the slots themselves.
//! `free` does not push to a bin. It appends to one list for all classes, which is sorted into the
//! bins in batches. Where a store goes then does not hang on loading the object's class, a likely
//! cache miss that would hold up the loads of the next `malloc`.

mod bins;
pub mod capacity;
mod pool;

pub use bins::exists;
pub(super) use pool::lock;
pub use pool::{create, take_unreported_bytes};

use super::arena;
use super::class::Class;
use super::state::{self, State};
use crate::base::{Address, KIB, Stopped, WORD};
use crate::os::tls;
use bins::{Cache, Freed, Supply, current, take_one, with_cache};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

/// Larger slots go straight to their bin: a list of them would hold much memory, and go cold.
const LAST_LISTED: Class = Class::for_size(KIB).unwrap();
/// A thread gets a cache for freeing only after this many frees. The first objects that it is
/// handed often share cache lines with other threads', and are better not reused here.
const FREES_BEFORE_CACHING: usize = 32;

/// Pops a slot: no lock, no atomic operation, and no touch of the slot itself.
///
/// # Safety
/// The thread must have a cache.
#[inline(always)]
pub unsafe fn pop(class: Class) -> Option<Address> {
    // SAFETY: the cache is this thread's own, and its entries are reserved slots of the small space.
    unsafe {
        let slot = (*current()).pop(class)?;
        state::cell(slot).set(State::plain(class));
        Some(slot)
    }
}

/// Frees a plain object of up to 1 KiB into this thread's list. Anything else is left to the caller.
#[inline(always)]
pub fn try_push(object: Address) -> bool {
    // A thread without a cache has a list with no room.
    let next = Address(tls::FREED_NEXT.get());
    if next.0 == tls::FREED_END.get() {
        return false;
    }
    let Some(class) =
        state::class_of(object).filter(|class| class.number() <= LAST_LISTED.number())
    else {
        return false;
    };
    // SAFETY: the object lies in the small space, and the list is this thread's own, with room.
    unsafe {
        // The address must stay in a register until the slot is reserved, or a collection in between
        // would take it for garbage.
        state::cell(object).set(State::RESERVED);
        compiler_fence(SeqCst);
        next.as_ptr::<Freed>().write(Freed::new(object, class));
    }
    tls::FREED_NEXT.set(next.0 + WORD);
    true
}

/// Frees a plain object that is too large for the list into its bin, if that has room.
#[inline(always)]
pub fn try_push_to_bin(object: Address) -> bool {
    let Some(class) = state::class_of(object).filter(|it| it.number() > LAST_LISTED.number())
    else {
        return false;
    };
    let push = |cache: &mut Cache| {
        let has_room = cache.has_room(class);
        if has_room {
            // SAFETY: the object lies in the small space. The order is as in `try_push`.
            unsafe { state::cell(object) }.set(State::RESERVED);
            compiler_fence(SeqCst);
            cache.push(object, class);
            cache.has_freed = true;
        }
        has_room
    };
    with_cache(push) == Some(true)
}

/// Whether this thread has freed anything since the last call.
pub fn take_has_freed() -> bool {
    with_cache(|cache| core::mem::take(&mut cache.has_freed)) == Some(true)
}

/// Allocates a slot, refilling the bin from `supply` or making the cache as needed.
pub(super) fn allocate(class: Class, supply: impl Supply) -> Option<Address> {
    let slot = if exists() || create() {
        with_cache(|cache| cache.pop(class).or_else(|| cache.refill(class, &supply)))??
    } else {
        take_one(supply, 0, class)?
    };
    // SAFETY: the slot is a reserved one of the small space.
    unsafe { state::cell(slot) }.set(State::plain(class));
    Some(slot)
}

/// Frees a slot that the caller has made reserved.
#[inline]
pub(super) fn free(slot: Address, class: Class) {
    let frees = tls::UNCACHED.get();
    if !exists() && frees != pool::RETIRED {
        tls::UNCACHED.set(frees + 1);
        if frees >= FREES_BEFORE_CACHING {
            create();
        }
    }
    let cached = with_cache(|cache| {
        if tls::FREED_NEXT.get() == tls::FREED_END.get() {
            cache.sort_freed();
        }
        cache.push(slot, class);
    });
    cached.unwrap_or_else(|| arena::give_back(&[slot]));
}

/// Returns everything in this thread's cache to the slabs.
pub fn flush() {
    with_cache(Cache::flush);
}

/// Takes back all that another thread has in its cache, unless it is in the middle of a change.
///
/// # Safety
/// The thread must not be in a fast path, not even beneath a signal handler.
pub unsafe fn strip(stopped: &Stopped, control_block: Address) {
    // SAFETY: the caller's promise, and a thread's words and cache last as long as it does.
    unsafe {
        let cache = tls::CACHE.address_in(control_block).load::<*mut Cache>();
        if !cache.is_null() && !(*cache).is_busy.get() {
            (*cache).strip(
                stopped,
                &mut *tls::FREED_NEXT.address_in(control_block).as_ptr(),
            );
        }
    }
}

/// The bytes that wait in this thread's cache.
pub(super) fn reserved_bytes() -> usize {
    with_cache(Cache::reserved_bytes).unwrap_or(0)
}
