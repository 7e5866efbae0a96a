//! Start-up, `fork`, entering a sandbox, and exit.

use super::{MACHINERY, pacing, tracking};
use crate::os::relaxed::Flag;
use crate::os::{Lock, process};
use crate::report::{self, stats, track};
use crate::roots::{Unseen, blind};
use crate::{config, heap, roots};
use core::sync::atomic::{AtomicBool, Ordering};

static STARTING: Lock<bool> = Lock::new(false);
static STARTED: AtomicBool = AtomicBool::new(false);
static FORKING_WITH_THREADS: Flag = Flag::new(false);

/// Reads the settings. Runs as a constructor, or earlier if `malloc` is called before that.
pub fn configure() {
    let mut configured = STARTING.lock();
    if !core::mem::replace(&mut *configured, true) {
        // SAFETY: the flag lets this run only once.
        unsafe { config::load() };
        process::note_start();
        report::open_log();
        track::start();
    }
}

/// Makes the heap ready. A program that never allocates never pays for it.
#[inline]
pub fn start() {
    #[cold]
    fn first_time() {
        configure();
        let _alone = STARTING.lock();
        if !STARTED.load(Ordering::Relaxed) {
            heap::init(
                config::get().max_heap.unwrap_or(usize::MAX),
                // `CGC_KEEP` must see a `realloc` that leaves its block in place.
                config::get().honor_free && config::get().keep.is_none(),
            );
            process::watch_forks();
            pacing::start();
            STARTED.store(true, Ordering::Release);
        }
    }
    if !STARTED.load(Ordering::Acquire) {
        first_time();
    }
}

/// Called before the program installs a seccomp filter.
pub extern "C" fn note_sandbox() {
    // A collection that is under way must end before the filter is in force.
    super::pause();
    blind::note_for_good(Unseen::Sandbox);
    track::stop();
    super::resume();
}

pub fn finish() {
    tracking::at_exit();
    if config::get().stats != config::Stats::Off {
        let _idle = MACHINERY.lock();
        stats::note_exit();
    }
}

fn hold_all() {
    track::hold();
    roots::hold();
    heap::hold();
}

/// # Safety
/// Must follow [`hold_all`].
unsafe fn release_all() {
    // SAFETY: the caller's promise.
    unsafe {
        heap::release();
        roots::release();
        track::release();
    }
}

/// Runs `body` while no other thread is in the middle of changing anything of ours.
pub(super) fn with_all_locks<R>(body: impl FnOnce() -> R) -> R {
    hold_all();
    let result = body();
    // SAFETY: held just above.
    unsafe { release_all() };
    result
}

/// A program with one thread needs no locks, and may be forking from a signal handler that
/// interrupted their holder.
pub extern "C" fn before_fork(has_threads: bool) {
    if has_threads {
        STARTING.hold();
        MACHINERY.hold();
        hold_all();
    }
    FORKING_WITH_THREADS.set(has_threads);
}

/// # Safety
/// Must follow [`before_fork`].
pub unsafe extern "C" fn after_fork(in_child: bool) {
    let had_threads = FORKING_WITH_THREADS.get();
    if had_threads {
        // SAFETY: the caller's promise.
        unsafe {
            release_all();
            MACHINERY.release();
            STARTING.release();
        }
    }
    if in_child {
        // At once, or a `vfork` child of this one could be the first to ask.
        if !blind::is_sandboxed() {
            process::claim_forked_memory();
        }
        if had_threads {
            roots::note_threads_lost_in_fork();
        }
        stats::reset();
        track::after_fork_in_child();
        report::reopen_log_after_fork();
    }
}
