//! The work that tracers share.
//!
//! A tracer gives the older half of its stack to the pool when the stack is full or another
//! tracer is idle. Marking is done when the pool is empty and every tracer waits on it.

use crate::base::relaxed::{Flag, Word};
use crate::base::{Extent, KIB};
use crate::os::{SpinLock, Table, futex};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

const MOST_TAKEN: usize = 256;
const SPINS: usize = 2000;

struct Pool {
    work: Table<Extent>,
    tracers: usize,
}

static POOL: SpinLock<Pool> = SpinLock::new(Pool {
    work: Table::new(),
    tracers: 0,
});
/// What tracers look at without the lock.
struct Notices {
    /// Changed under the lock.
    idle: Word,
    has_work: Flag,
    /// Counts events that idle tracers wait for: new work, or the end.
    news: AtomicU32,
    overflowed: Flag,
}

static NOTICES: Notices = Notices {
    idle: Word::new(0),
    has_work: Flag::new(false),
    news: AtomicU32::new(0),
    overflowed: Flag::new(false),
};

#[cfg(test)]
pub static REFUSES_WORK: Flag = Flag::new(false);

pub fn reset() {
    POOL.lock().work.clear();
    NOTICES.has_work.set(false);
    NOTICES.overflowed.set(false);
}

/// Whether work was dropped for lack of memory since the last call.
pub fn take_overflow() -> bool {
    NOTICES.overflowed.replace(false)
}

pub fn give(work: &[Extent]) {
    if work.is_empty() {
        return;
    }
    #[cfg(test)]
    if REFUSES_WORK.get() {
        return NOTICES.overflowed.set(true);
    }
    let mut pool = POOL.lock();
    if pool.work.extend_from_slice(work).is_err() {
        return NOTICES.overflowed.set(true);
    }
    NOTICES.has_work.set(true);
    drop(pool);
    if NOTICES.idle.get() > 0 {
        announce();
    }
}

fn announce() {
    NOTICES.news.fetch_add(1, Release);
    futex::wake(&NOTICES.news, u32::MAX);
}

/// Waits for work. False means that every tracer is idle, so marking is done.
pub fn take(push: impl FnMut(Extent)) -> bool {
    let mut pool = POOL.lock();
    NOTICES.idle.add(1);
    while pool.work.is_empty() {
        if NOTICES.idle.get() == pool.tracers {
            if pool.tracers > 1 {
                announce();
            }
            return false;
        }
        let seen = NOTICES.news.load(Acquire);
        drop(pool);
        let quiet = |_: &usize| NOTICES.news.load(Acquire) == seen;
        if (0..SPINS)
            .take_while(quiet)
            .inspect(|_| core::hint::spin_loop())
            .count()
            == SPINS
        {
            futex::wait(&NOTICES.news, seen, None);
        }
        pool = POOL.lock();
    }
    let left = pool.work.len() - pool.work.len().div_ceil(NOTICES.idle.get()).min(MOST_TAKEN);
    NOTICES.idle.sub(1);
    pool.work[left..].iter().copied().for_each(push);
    pool.work.truncate(left);
    NOTICES.has_work.set(left > 0);
    true
}

pub fn has_work() -> bool {
    NOTICES.has_work.get()
}

/// Whether a tracer waits for work that is not there.
pub fn is_starved() -> bool {
    NOTICES.idle.get() > 0 && !NOTICES.has_work.get()
}

/// Starts a round with the caller as its only tracer.
pub fn start_round() {
    POOL.lock().tracers = 1;
    NOTICES.idle.set(0);
}

/// Counts another tracer in, unless `start` fails to start it.
pub fn add_tracer<T>(start: impl FnOnce() -> Option<T>) -> Option<T> {
    POOL.lock().tracers += 1;
    let started = start();
    POOL.lock().tracers -= usize::from(started.is_none());
    started
}

pub fn release_memory() {
    POOL.lock().work.release_beyond(256 * KIB);
}
