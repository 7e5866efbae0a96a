//! The work that tracers share, and the helper threads that share it.
//!
//! A tracer gives the older half of its stack to the pool when the stack is full or another
//! tracer is idle. Marks are plain stores: two tracers may now and then both scan an object,
//! which costs less than an atomic operation on each. Helpers start only once marking has proved
//! long, and end with it.

use super::scan::Filter;
use super::tracer::Tracer;
use crate::config::MAX_MARKERS;
use crate::os::relaxed::{Flag, Word};
use crate::os::thread::{BareThread, futex_wait, futex_wake};
use crate::os::zone::Region;
use crate::os::{Address, Extent, KIB, Lock, MIB, Table};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

const SOLO_BYTES: usize = MIB;
/// How often a tracer looks whether another is idle.
const TURN_BYTES: usize = 64 * KIB;
const MOST_TAKEN: usize = 256;
const HELPER_STACK: usize = 4 * size_of::<Tracer>().next_power_of_two();
const SPINS: usize = 2000;

struct Pool {
    work: Table<Extent>,
    tracers: usize,
}

static POOL: Lock<Pool> = Lock::new(Pool {
    work: Table::new(),
    tracers: 0,
});
/// Changed under the lock.
static IDLE: Word = Word::new(0);
static HAS_WORK: Flag = Flag::new(false);
/// Counts events that idle tracers wait for: new work, or the end.
static NEWS: AtomicU32 = AtomicU32::new(0);
static OVERFLOWED: Flag = Flag::new(false);
static HELPER_BYTES: Word = Word::new(0);
static HELPER_STACKS: Region = Region::new();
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
    futex_wake(&NEWS, u32::MAX);
}

/// Waits for work. False means that every tracer is idle, so marking is done.
fn take(tracer: &mut Tracer) -> bool {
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
            futex_wait(&NEWS, seen, None);
        }
        pool = POOL.lock();
    }
    let left = pool.work.len() - pool.work.len().div_ceil(IDLE.get()).min(MOST_TAKEN);
    IDLE.sub(1);
    pool.work[left..]
        .iter()
        .for_each(|&range| tracer.push(range));
    pool.work.truncate(left);
    HAS_WORK.set(left > 0);
    true
}

/// Works until marking is done, and returns true; or for about `bytes`, and returns false.
fn work(tracer: &mut Tracer, bytes: usize) -> bool {
    for _ in 0..bytes / TURN_BYTES {
        tracer.drain(TURN_BYTES);
        if tracer.is_idle() {
            if !take(tracer) {
                return true;
            }
        } else if IDLE.get() > 0 && !HAS_WORK.get() {
            tracer.give_half();
        }
    }
    false
}

type Recipe<'a> = (Filter, &'a [Extent], bool);

unsafe extern "C" fn help(recipe: usize) {
    // SAFETY: `drain_together` keeps the recipe in place until this thread has ended.
    let (filter, holes, avx2) = unsafe { *Address(recipe).as_ptr::<Recipe>() };
    let mut tracer = Tracer::new(filter, holes, avx2);
    work(&mut tracer, usize::MAX);
    HELPER_BYTES.add(tracer.take_marked_bytes());
}

/// Finishes the work of `tracer` and of the pool with up to `markers` threads, and returns the
/// bytes marked since the last call.
pub fn drain_together(tracer: &mut Tracer, markers: usize) -> usize {
    POOL.lock().tracers = 1;
    IDLE.set(0);
    if !work(tracer, SOLO_BYTES) {
        let helpers = markers.clamp(1, MAX_MARKERS) - 1;
        let helpers = HELPER_STACKS
            .reserve(helpers * HELPER_STACK)
            .map_or(0, |()| helpers);
        let threads: [BareThread; MAX_MARKERS] = core::array::from_fn(|_| BareThread::default());
        let recipe: Recipe = tracer.recipe();
        for (index, thread) in threads[..helpers].iter().enumerate() {
            POOL.lock().tracers += 1;
            let top = HELPER_STACKS.base() + (index + 1) * HELPER_STACK;
            // SAFETY: the thread is joined below; the marker's maker blocked all signals; and
            // tracing uses no thread-local storage.
            if !unsafe { thread.start(top, help, Address::of(&recipe).0) } {
                POOL.lock().tracers -= 1;
                break;
            }
        }
        work(tracer, usize::MAX);
        threads[..helpers].iter().for_each(BareThread::join);
        POOL.lock().work.release_beyond(256 * KIB);
    }
    tracer.take_marked_bytes() + HELPER_BYTES.replace(0)
}
