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
/// Changed under the lock.
static IDLE: Word = Word::new(0);
static HAS_WORK: Flag = Flag::new(false);
/// Counts events that idle tracers wait for: new work, or the end.
static NEWS: AtomicU32 = AtomicU32::new(0);
static OVERFLOWED: Flag = Flag::new(false);
#[cfg(test)]
pub static REFUSES_WORK: Flag = Flag::new(false);

pub fn reset() {
    POOL.lock().work.clear();
    HAS_WORK.set(false);
    OVERFLOWED.set(false);
}

/// Whether work was dropped for lack of memory since the last call.
pub fn take_overflow() -> bool {
    OVERFLOWED.replace(false)
}

pub fn give(work: &[Extent]) {
    if work.is_empty() {
        return;
    }
    #[cfg(test)]
    if REFUSES_WORK.get() {
        return OVERFLOWED.set(true);
    }
    let mut pool = POOL.lock();
    if pool.work.extend_from_slice(work).is_err() {
        return OVERFLOWED.set(true);
    }
    HAS_WORK.set(true);
    drop(pool);
    if IDLE.get() > 0 {
        announce();
    }
}

fn announce() {
    NEWS.fetch_add(1, Release);
    futex::wake(&NEWS, u32::MAX);
}

/// Waits for work. False means that every tracer is idle, so marking is done.
pub fn take(push: impl FnMut(Extent)) -> bool {
    let mut pool = POOL.lock();
    IDLE.add(1);
    while pool.work.is_empty() {
        if IDLE.get() == pool.tracers {
            if pool.tracers > 1 {
                announce();
            }
            return false;
        }
        let seen = NEWS.load(Acquire);
        drop(pool);
        let quiet = |_: &usize| NEWS.load(Acquire) == seen;
        if (0..SPINS)
            .take_while(quiet)
            .inspect(|_| core::hint::spin_loop())
            .count()
            == SPINS
        {
            futex::wait(&NEWS, seen, None);
        }
        pool = POOL.lock();
    }
    let left = pool.work.len() - pool.work.len().div_ceil(IDLE.get()).min(MOST_TAKEN);
    IDLE.sub(1);
    pool.work[left..].iter().copied().for_each(push);
    pool.work.truncate(left);
    HAS_WORK.set(left > 0);
    true
}

pub fn has_work() -> bool {
    HAS_WORK.get()
}

/// Whether a tracer waits for work that is not there.
pub fn is_starved() -> bool {
    IDLE.get() > 0 && !HAS_WORK.get()
}

/// Starts a round with the caller as its only tracer.
pub fn start_round() {
    POOL.lock().tracers = 1;
    IDLE.set(0);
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
