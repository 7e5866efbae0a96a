//! Thread caches, and the fast paths of `malloc` and `free`.
//!
//! A cache has a bin for each class: a stack of addresses, kept apart from the slots themselves.
//! Bins start small and grow with use, so a thread that allocates little holds little.

use super::class::{self, Class};
use super::state::{self, State};
use super::{GRANULE, arena, origin, sweep};
use crate::os::relaxed::{Flag, Word};
use crate::os::zone::Region;
use crate::os::{Address, Extent, Lock, process, tls};
use core::sync::atomic::{Ordering::SeqCst, compiler_fence};

const FIRST_LIMIT: usize = 4;
const GROWTH: usize = 4;
/// A thread gets a cache for freeing only after this many frees. The first objects that it is
/// handed often share cache lines with other threads', and are better not reused here.
const FREES_BEFORE_CACHING: usize = 32;
const RETIRED: usize = usize::MAX;

/// Room for every bin at every size that it passes through, each behind a null entry.
const STORAGE: usize = {
    let (shapes, mut words, mut class) = (class::shapes(), 1, 1);
    while class <= class::COUNT {
        let mut limit = FIRST_LIMIT;
        while limit < shapes[class].cache_limit {
            words += limit + 1;
            limit *= GROWTH;
        }
        words += shapes[class].cache_limit + 1;
        class += 1;
    }
    words
};

/// Entries lie below `top`, down to a null one; `end` is as high as `top` may go.
#[derive(Clone, Copy)]
#[repr(C)]
struct Bin {
    top: *mut Address,
    end: *mut Address,
}

#[repr(C, align(128))]
struct Cache {
    bins: [Bin; class::COUNT + 1],
    limits: [u16; class::COUNT + 1],
    arena: u8,
    storage_used: usize,
    next_idle: Address,
    storage: [Address; STORAGE],
}

struct Pool {
    memory: Region,
    made: usize,
    idle: Address,
    arena_count: usize,
    threads: [u32; arena::MAX_ARENAS],
    exit_key: Option<libc::pthread_key_t>,
}

static POOL: Lock<Pool> = Lock::new(Pool {
    memory: Region::new(),
    made: 0,
    idle: Address::NULL,
    arena_count: 0,
    threads: [0; arena::MAX_ARENAS],
    exit_key: None,
});
static HIGHEST_ARENA: Word = Word::new(0);
static FAST_FREE: Flag = Flag::new(false);
/// How far below the origin the fast path of `free` applies.
static FAST_FREE_BYTES: Word = Word::new(0);

/// Pops a slot: no lock, no atomic operation, and no touch of the slot itself.
///
/// # Safety
/// The thread must have a cache.
#[inline(always)]
pub unsafe fn pop(class: Class) -> Option<Address> {
    // SAFETY: the cache is this thread's own; below `top` lies an entry or the null one; and an
    // entry is a held slot of the small space.
    unsafe {
        let bin = &raw mut (*current()).bins[class.index()];
        let top = (*bin).top.sub(1);
        let slot = top.read();
        if slot.is_null() {
            return None;
        }
        (*bin).top = top;
        state::cell(slot).set(State::plain(class));
        Some(slot)
    }
}

/// Frees a plain small object into this thread's cache. Anything else is left to the caller.
#[inline(always)]
pub fn try_push(object: Address) -> bool {
    let cache = current();
    if origin() - 1 - object >= FAST_FREE_BYTES.get()
        || !object.is_aligned(GRANULE)
        || cache.is_null()
    {
        return false;
    }
    // SAFETY: the address lies in the small space, and the cache is this thread's own.
    unsafe {
        let cell = state::cell(object);
        let Some(class) = cell.get().class() else {
            return false;
        };
        let bin = &raw mut (*cache).bins[class.index()];
        let top = (*bin).top;
        if top == (*bin).end {
            return false;
        }
        // The address must stay in a register until the slot is held, or a collection in between
        // would take it for garbage.
        cell.set(State::HELD);
        compiler_fence(SeqCst);
        top.write(object);
        (*bin).top = top.add(1);
    }
    true
}

/// The class of a plain small object that may be freed at once.
#[inline(always)]
pub fn class_of(object: Address) -> Option<Class> {
    let in_range = origin() - 1 - object < FAST_FREE_BYTES.get() && object.is_aligned(GRANULE);
    // SAFETY: the address lies in the small space.
    in_range.then(|| unsafe { state::cell(object) }.get().class())?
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
    if !exists() && !create() {
        let mut slot = [Address::NULL];
        (arena::take(0, class, &mut slot) == 1).then_some(())?;
        // SAFETY: the slot is a held one of the small space.
        unsafe { state::cell(slot[0]) }.set(State::plain(class));
        return Some(slot[0]);
    }
    // SAFETY: the thread has a cache.
    let pop = || unsafe { pop(class) };
    pop().or_else(|| with_cache(|cache| cache.refill(class)).and_then(|()| pop()))
}

/// Frees a slot that the caller has made held.
pub(super) fn free(slot: Address, class: Class) {
    let frees = tls::UNCACHED.get();
    if !exists() && frees != RETIRED {
        tls::UNCACHED.set(frees + 1);
        if frees >= FREES_BEFORE_CACHING {
            create();
        }
    }
    if with_cache(|cache| cache.push(slot, class)) != Some(true) {
        arena::give_back(&[slot]);
    }
}

/// Returns everything in this thread's cache to the blocks.
pub fn flush() {
    with_cache(|cache| Class::all().for_each(|class| cache.spill(class, 0)));
}

/// The bytes that wait in this thread's cache.
pub(super) fn held_bytes() -> usize {
    let bytes = |cache: &mut Cache| {
        Class::all()
            .map(|it| cache.entries(it).len() * it.shape().slot_bytes)
            .sum()
    };
    with_cache(bytes).unwrap_or(0)
}

impl Cache {
    fn entries(&mut self, class: Class) -> &mut [Address] {
        let bin = self.bins[class.index()];
        // SAFETY: the bin's storage starts `limit` entries below its end, and is filled up to `top`.
        unsafe {
            let bottom = bin.end.sub(self.limits[class.index()].into());
            core::slice::from_raw_parts_mut(bottom, bin.top.offset_from_unsigned(bottom))
        }
    }

    /// Moves a bin to larger storage, unless it has its full size.
    fn enlarge(&mut self, class: Class) -> bool {
        let old = usize::from(self.limits[class.index()]);
        let limit = (old * GROWTH).clamp(FIRST_LIMIT, class.shape().cache_limit);
        if limit == old {
            return false;
        }
        let entries: *const [Address] = self.entries(class);
        // SAFETY: `STORAGE` has room for every size of every bin, and the new part is unused.
        unsafe {
            let bottom = self.storage.as_mut_ptr().add(self.storage_used + 1);
            bottom.sub(1).write(Address::NULL);
            bottom.copy_from_nonoverlapping(entries.cast(), entries.len());
            self.bins[class.index()] = Bin {
                top: bottom.add(entries.len()),
                end: bottom.add(limit),
            };
        }
        self.storage_used += limit + 1;
        self.limits[class.index()] = limit as u16;
        true
    }

    fn refill(&mut self, class: Class) {
        self.enlarge(class);
        let wanted = usize::from(self.limits[class.index()]) * 3 / 4;
        let bin = &mut self.bins[class.index()];
        // SAFETY: the bin is empty, so it has room for `wanted` entries from `top` on.
        let room = unsafe { core::slice::from_raw_parts_mut(bin.top, wanted) };
        let taken = arena::take(self.arena, class, room);
        if taken < wanted {
            room.copy_within(wanted - taken.., 0);
        }
        sweep::clear_stale(&room[..taken], class);
        bin.top = room[taken..].as_mut_ptr();
    }

    /// Refuses the first slot of a class, for the reason given at [`FREES_BEFORE_CACHING`].
    fn push(&mut self, slot: Address, class: Class) -> bool {
        let (bin, limit) = (self.bins[class.index()], self.limits[class.index()]);
        if bin.top == bin.end && !self.enlarge(class) {
            self.spill(class, usize::from(limit / 2));
        }
        let bin = &mut self.bins[class.index()];
        if limit > 0 {
            // SAFETY: the bin now has room.
            unsafe {
                bin.top.write(slot);
                bin.top = bin.top.add(1);
            }
        }
        limit > 0
    }

    /// Gives back all but the newest `kept` entries.
    fn spill(&mut self, class: Class, kept: usize) {
        let entries = self.entries(class);
        let spilled = entries.len() - kept;
        arena::give_back(&entries[..spilled]);
        entries.copy_within(spilled.., 0);
        self.bins[class.index()].top = entries[kept..].as_mut_ptr();
    }
}

/// Gives this thread a cache, unless it is exiting or memory has run out.
#[cold]
pub fn create() -> bool {
    if tls::UNCACHED.get() == RETIRED {
        return false;
    }
    let Some((cache, key)) = POOL.lock().lend() else {
        return false;
    };
    tls::CACHE.set(cache.0);
    // SAFETY: the key is ours. This may call `calloc`, which now finds the cache.
    unsafe { libc::pthread_setspecific(key, cache.as_ptr()) };
    true
}

/// Runs as the thread exits. Whatever it allocates or frees after this bypasses caches.
unsafe extern "C" fn retire(_: *mut libc::c_void) {
    flush();
    let cache = current();
    tls::GRANTED.set(tls::GRANTED.get().wrapping_sub(tls::BUDGET.get()));
    tls::BUDGET.set(0);
    tls::GRANTED.set(0);
    tls::CACHE.set(0);
    tls::UNCACHED.set(RETIRED);
    // SAFETY: the cache was this thread's own, and is empty.
    if let Some(cache) = unsafe { cache.as_mut() } {
        let mut pool = POOL.lock();
        pool.threads[usize::from(cache.arena)] -= 1;
        cache.next_idle = core::mem::replace(&mut pool.idle, Address::of(cache));
    }
}

impl Pool {
    fn lend(&mut self) -> Option<(Address, libc::pthread_key_t)> {
        if self.exit_key.is_none() {
            let mut key = 0;
            // SAFETY: `key` is writable, and the call does not allocate.
            self.exit_key =
                (unsafe { libc::pthread_key_create(&mut key, Some(retire)) } == 0).then_some(key);
        }
        let key = self.exit_key?;
        if self.idle.is_null() {
            self.memory
                .reserve((self.made + 1) * size_of::<Cache>())
                .ok()?;
            self.idle = self.memory.base() + self.made * size_of::<Cache>();
            self.made += 1;
        }
        // SAFETY: an idle cache is mapped and unused, and any bytes make a valid one.
        let cache = unsafe { &mut *self.idle.as_ptr::<Cache>() };
        self.idle = cache.next_idle;
        let above_null = cache.storage[1..].as_mut_ptr();
        cache.bins.fill(Bin {
            top: above_null,
            end: above_null,
        });
        cache.limits.fill(0);
        cache.storage_used = 1;
        cache.arena = self.least_busy_arena();
        Some((Address::of(cache), key))
    }

    fn least_busy_arena(&mut self) -> u8 {
        if self.arena_count == 0 && self.threads[0] > 0 {
            self.arena_count = (4 * process::processors()).min(arena::MAX_ARENAS);
        }
        let arena = (0..self.arena_count)
            .min_by_key(|&arena| self.threads[arena])
            .unwrap_or(0);
        self.threads[arena] += 1;
        HIGHEST_ARENA.raise_to(arena);
        arena as u8
    }
}

/// Steady while the pool's lock is held.
pub(super) fn arenas_in_use() -> usize {
    HIGHEST_ARENA.get() + 1
}

pub(super) fn set_fast_free(allowed: bool) {
    FAST_FREE.set(allowed);
}

/// Called when the state map has come to cover `space`.
pub(super) fn note_small_space(space: Extent) {
    if FAST_FREE.get() {
        FAST_FREE_BYTES.raise_to(space.len());
    }
}

pub(super) fn hold() {
    POOL.hold();
}

/// # Safety
/// Must follow [`hold`].
pub(super) unsafe fn release() {
    // SAFETY: the caller's promise.
    unsafe { POOL.release() }
}
