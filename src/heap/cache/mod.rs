//! Thread caches, and the fast paths of `malloc` and `free`.
//!
//! A cache has a bin for each class: a stack of addresses, kept apart from the slots themselves.
//! `free` does not push to a bin. It appends to one list for all classes, which is sorted into the
//! bins in batches. Where a store goes then does not hang on loading the object's class, a likely
//! cache miss that would hold up the loads of the next `malloc`.

mod bins;
mod pool;

pub(super) use pool::{arenas_in_use, hold, release};
pub use pool::{create, take_unreported_bytes};

use super::class::Class;
use super::state::{self, State};
use super::{GRANULE, arena, origin};
use crate::os::relaxed::{Flag, Word};
use crate::os::{Address, Extent, KIB, WORD, tls};
use bins::{Cache, Freed};
use core::sync::atomic::{Ordering::SeqCst, compiler_fence};

/// Larger slots go straight to their bin: a list of them would hold much memory, and go cold.
const LAST_LISTED: Class = Class::for_size(KIB).unwrap();
/// A thread gets a cache for freeing only after this many frees. The first objects that it is
/// handed often share cache lines with other threads', and are better not reused here.
const FREES_BEFORE_CACHING: usize = 32;

/// The granules that the fast paths accept: so many, from the highest one down.
#[repr(align(64))]
struct FastRange {
    highest: Word,
    granules: Word,
    enabled: Flag,
}

static FAST: FastRange = FastRange {
    highest: Word::new(0),
    granules: Word::new(0),
    enabled: Flag::new(false),
};

/// Pops a slot: no lock, no atomic operation, and no touch of the slot itself.
///
/// # Safety
/// The thread must have a cache.
#[inline(always)]
pub unsafe fn pop(class: Class) -> Option<Address> {
    // SAFETY: the cache is this thread's own, and its entries are held slots of the small space.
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
    let Some(class) = class_of(object).filter(|class| class.number() <= LAST_LISTED.number())
    else {
        return false;
    };
    // SAFETY: the object lies in the small space, and the list is this thread's own, with room.
    unsafe {
        // The address must stay in a register until the slot is held, or a collection in between
        // would take it for garbage.
        state::cell(object).set(State::HELD);
        compiler_fence(SeqCst);
        next.as_ptr::<Freed>().write(Freed::new(object, class));
    }
    tls::FREED_NEXT.set(next.0 + WORD);
    true
}

/// The class of a plain small object that may be freed at once.
#[inline(always)]
pub fn class_of(object: Address) -> Option<Class> {
    // The rotation turns a misaligned address into a vast distance.
    let granules = FAST
        .highest
        .get()
        .wrapping_sub(object.0)
        .rotate_right(GRANULE.ilog2());
    // SAFETY: the address lies in the small space.
    (granules < FAST.granules.get()).then(|| unsafe { state::cell(object) }.get().class())?
}

#[inline(always)]
fn current() -> *mut Cache {
    Address(tls::CACHE.get()).as_ptr()
}

pub fn exists() -> bool {
    !current().is_null()
}

/// Runs `body` on this thread's cache, if it has one.
#[inline(always)]
fn with_cache<R>(body: impl FnOnce(&mut Cache) -> R) -> Option<R> {
    // SAFETY: the cache is this thread's own, and no `body` comes back here.
    unsafe { current().as_mut() }.map(body)
}

/// Allocates a slot, refilling the bin or making the cache as needed.
pub fn allocate(class: Class) -> Option<Address> {
    let slot = if exists() || create() {
        with_cache(|cache| cache.pop(class).or_else(|| cache.refill(class)))??
    } else {
        let mut slot = [Address::NULL];
        (arena::take(0, class, &mut slot) == 1).then_some(slot[0])?
    };
    // SAFETY: the slot is a held one of the small space.
    unsafe { state::cell(slot) }.set(State::plain(class));
    Some(slot)
}

/// Frees a slot that the caller has made held.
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

/// Returns everything in this thread's cache to the blocks.
pub fn flush() {
    with_cache(Cache::flush);
}

/// The bytes that wait in this thread's cache.
pub(super) fn held_bytes() -> usize {
    with_cache(Cache::held_bytes).unwrap_or(0)
}

pub(super) fn set_fast_free(enabled: bool) {
    FAST.highest.set(origin().0 - GRANULE);
    FAST.enabled.set(enabled);
}

/// Called when the state map has come to cover `space`.
pub(super) fn note_small_space(space: Extent) {
    if FAST.enabled.get() {
        FAST.granules.raise_to(space.len() / GRANULE);
    }
}
