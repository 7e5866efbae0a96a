//! The two kinds of lock.
//!
//! Whatever the program's threads take is a [`Lock`], which spins briefly and then sleeps on a
//! futex. Its holder can be preempted for long: threads outnumber processors, may have a lower
//! real-time priority than the waiter, and are stopped for whole collections. Spinning would then
//! burn the time that the holder needs. A [`SpinLock`] serves where none of that can happen.

use super::thread::{is_alone, yield_now};
use super::{clock, futex};
use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const FREE: u32 = 0;
const LOCKED: u32 = 1;
const AWAITED: u32 = 2;
const SPINS: usize = 100;

/// For threads of one priority, whose holder never waits and is never stopped.
pub type SpinLock<T> = spin::mutex::SpinMutex<T, Yield>;

/// Lets a holder that shares the waiter's processor run.
pub struct Yield;

impl spin::RelaxStrategy for Yield {
    fn relax() {
        yield_now();
    }
}

/// A [`Lock`] without its value, for holding across `fork` or while threads are being stopped.
pub struct RawLock(AtomicU32);

impl RawLock {
    #[inline]
    fn try_lock(&self) -> bool {
        self.0
            .compare_exchange(FREE, LOCKED, Acquire, Relaxed)
            .is_ok()
    }

    #[inline]
    pub fn lock(&self) {
        if !self.try_lock() {
            contend(&self.0);
        }
    }

    /// # Safety
    /// The caller, or the thread that it was forked from, must have taken the lock.
    #[inline]
    pub unsafe fn unlock(&self) {
        if self.0.swap(FREE, Release) == AWAITED {
            futex::wake(&self.0, 1);
        }
    }
}

/// Locks in the order in which they are taken.
pub trait Locks: DoubleEndedIterator<Item = &'static RawLock> {}
impl<I: DoubleEndedIterator<Item = &'static RawLock>> Locks for I {}

pub struct Lock<T> {
    pub raw: RawLock,
    value: UnsafeCell<T>,
}

// SAFETY: the value is only reached through a guard, and one guard exists at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

pub struct Guard<'a, T>(&'a Lock<T>);

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self {
            raw: RawLock(AtomicU32::new(FREE)),
            value: UnsafeCell::new(value),
        }
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        self.raw.lock();
        Guard(self)
    }

    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.raw.try_lock().then(|| Guard(self))
    }

    /// Gives up after about `patience` nanoseconds in which the lock stayed taken, counted anew while
    /// the holder `is_at_work`. It counts short sleeps, so that a long pause is only one of them.
    pub fn lock_within(
        &self,
        patience: u64,
        is_at_work: impl Fn() -> bool,
    ) -> Option<Guard<'_, T>> {
        const STEP: u64 = 10 * clock::MILLISECOND;
        let take = || (self.raw.0.swap(AWAITED, Acquire) == FREE).then(|| Guard(self));
        let (mut guard, mut left) = (self.try_lock(), patience);
        while guard.is_none() && left > 0 {
            let was_released = futex::wait(&self.raw.0, AWAITED, Some(STEP));
            if is_at_work() {
                left = patience;
            } else if !was_released {
                left = left.saturating_sub(STEP);
            }
            guard = take();
        }
        guard
    }
}

#[cold]
fn contend(state: &AtomicU32) {
    // With one thread the holder can only be a call that a signal handler interrupted, or left by
    // `longjmp`. Waiting would hang; glibc's `malloc`, which then takes no locks, carries on too.
    if is_alone() {
        return state.store(LOCKED, Relaxed);
    }
    for _ in 0..SPINS {
        core::hint::spin_loop();
        if state.load(Relaxed) == FREE
            && state
                .compare_exchange(FREE, LOCKED, Acquire, Relaxed)
                .is_ok()
        {
            return;
        }
    }
    while state.swap(AWAITED, Acquire) != FREE {
        futex::wait(state, AWAITED, None);
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;
    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the guard holds the lock.
        unsafe { self.0.raw.unlock() }
    }
}
