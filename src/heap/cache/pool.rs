//! Lending caches to threads, and taking them back when the threads end.

use super::bins::{Cache, current, with_cache};
use super::capacity;
use crate::base::Address;
use crate::base::relaxed::Word;
use crate::heap::arena::{self, MAX_ARENAS};
use crate::os::region::Region;
use crate::os::{Lock, RawLock, exit_key, process, tls};

/// In place of the count of uncached frees, marks a thread that has given its cache up.
pub const RETIRED: usize = usize::MAX;

struct Pool {
    memory: Region,
    made: usize,
    idle: Address,
    arena_count: usize,
    threads: [u32; MAX_ARENAS],
}

static POOL: Lock<Pool> = Lock::new(Pool {
    memory: Region::new(),
    made: 0,
    idle: Address::NULL,
    arena_count: 0,
    threads: [0; MAX_ARENAS],
});
static UNREPORTED_BYTES: Word = Word::new(0);

/// Gives this thread a cache, unless it is exiting or memory has run out.
#[cold]
pub fn create() -> bool {
    if tls::UNCACHED.get() == RETIRED {
        return false;
    }
    let Some(cache) = POOL.lock().lend() else {
        return false;
    };
    cache.install();
    capacity::CAPACITY.caches.add(1);
    // This may call `calloc`, which now finds the cache.
    exit_key::arm();
    true
}

/// Runs as the thread exits, perhaps more than once. Whatever it allocates or frees after this
/// bypasses caches.
unsafe extern "C" fn retire(_: *mut libc::c_void) {
    with_cache(Cache::flush);
    let cache = current();
    UNREPORTED_BYTES.add(tls::take_spent_budget());
    tls::FREED_END.set(tls::FREED_NEXT.get());
    tls::CACHE.set(0);
    tls::UNCACHED.set(RETIRED);
    // SAFETY: the cache was this thread's own, and is empty.
    if let Some(cache) = unsafe { cache.as_mut() } {
        cache.reset();
        capacity::CAPACITY.caches.sub(1);
        let mut pool = POOL.lock();
        pool.threads[usize::from(cache.arena)] -= 1;
        cache.next_idle = core::mem::replace(&mut pool.idle, Address::of(cache));
    }
    exit_key::tell_shim();
}

/// What ended threads allocated from their last budgets.
pub fn take_unreported_bytes() -> usize {
    if UNREPORTED_BYTES.get() == 0 {
        0
    } else {
        UNREPORTED_BYTES.replace(0)
    }
}

impl Pool {
    fn lend(&mut self) -> Option<&'static mut Cache> {
        // Only a key brings a cache back. The first thread may come before libpthread, and keeps its own.
        if !exit_key::create(retire) && self.made > 0 {
            return None;
        }
        if self.idle.is_null() {
            self.memory
                .reserve((self.made + 1) * size_of::<Cache>())
                .ok()?;
            self.idle = self.memory.base() + self.made * size_of::<Cache>();
            self.made += 1;
        }
        // SAFETY: an idle cache is mapped and unused, and is all zero or was valid before.
        let cache = unsafe { &mut *self.idle.as_ptr::<Cache>() };
        self.idle = cache.next_idle;
        cache.arena = self.least_busy_arena();
        cache.thrifty = self.threads[usize::from(cache.arena)] > 1;
        Some(cache)
    }

    fn least_busy_arena(&mut self) -> u8 {
        if self.arena_count == 0 && self.threads[0] > 0 {
            self.arena_count = (4 * process::processors()).min(MAX_ARENAS);
        }
        let arena = (0..self.arena_count)
            .min_by_key(|&arena| self.threads[arena])
            .unwrap_or(0);
        self.threads[arena] += 1;
        arena::bring_into_use(arena);
        arena as u8
    }
}

pub fn lock() -> &'static RawLock {
    &POOL.raw
}
