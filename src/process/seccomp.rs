//! What happens as the program confines itself: by a seccomp filter, or to a part of the files.
//!
//! A filter is read before it is installed, since it may bind all threads at once. If it is *mild*,
//! which means that it allows every call that cgc cannot do without, collections go on. Otherwise the
//! sandbox of `os::sandbox` allows only `malloc`'s calls. It is lifted if the installation fails.
//! A filter may bind just one thread, but the sandbox is the whole process's.

use super::{bpf, start};
use crate::base::{Address, Extent};
use crate::config::{self, Stats};
use crate::os::confinement::{self, Restrictions};
use crate::os::{Lock, PAGE, fork, memory, sandbox, thread};
use crate::roots::SkipCause;
use crate::stats::{self, log, summary};
use crate::{collect, profile};
use libc::sock_fprog;

struct Filters {
    /// Installations that are under way.
    pending: usize,
    /// What is left if they all fail.
    installed: Restrictions,
}

/// Taken only between collections, and so never held across `fork`.
static FILTERS: Lock<Filters> = Lock::new(Filters {
    pending: 0,
    installed: Restrictions::NONE,
});

/// `program` is null for strict mode.
///
/// # Safety
/// It must be readable, with its instructions.
unsafe fn read(program: *const sock_fprog) -> Restrictions {
    // SAFETY: the caller's promise.
    let steps = unsafe { program.as_ref() }.map_or(&[][..], |it| unsafe {
        core::slice::from_raw_parts(it.filter, it.len.into())
    });
    bpf::restrictions(steps)
}

/// What to keep to while `program` is being installed. In an active sandbox there is no asking whether
/// it can be read.
fn foresee(program: *const sock_fprog) -> Restrictions {
    let is_readable = |start, bytes| {
        let pages = Extent::new(start, bytes).widen_to(PAGE);
        // Asked first, since the end of a wild range may have wrapped round.
        memory::is_readable(start)
            && start.is_aligned(4)
            && pages.pieces(PAGE).all(|it| memory::is_readable(it.start))
    };
    // SAFETY: the kernel has just found each part readable.
    unsafe {
        if program.is_null()
            || !is_readable(Address::of(program), size_of::<sock_fprog>())
            || !is_readable(
                Address::of((*program).filter),
                8 * usize::from((*program).len).max(1),
            )
        {
            return Restrictions::SEVERE;
        }
        let mut foreseen = read(program);
        // The kernel may yet refuse the filter, and other threads must not run out of memory meanwhile.
        foreseen.only_calls = foreseen.only_calls.map(|it| it | sandbox::MAP_AND_UNMAP);
        foreseen
    }
}

/// Called before the program installs a filter or, if `program` is null, enters strict mode;
/// `is_likely` unless the kernel is known to refuse. Tells whether [`after_filter`] must follow.
pub fn before_filter(program: *const sock_fprog, is_likely: bool) -> bool {
    start::heap();
    confinement::look_for_unseen_filter();
    if !sandbox::is_active() && !fork::owns_memory() {
        // A child of `vfork` is about to run another program, and its parent stays free.
        confinement::hand_down_after_vfork(|| foresee(program));
        return false;
    }
    let idle = collect::hold_off();
    // Its thread would escape the filter, or be caught by it.
    collect::concurrent::interrupt();
    let mut filters = FILTERS.lock();
    if filters.pending == 0 {
        filters.installed = Restrictions::in_force();
    }
    filters.pending += 1;
    confinement::FILTERS.seen.add(1);
    let foreseen = Restrictions::in_force().and(foresee(program));
    if foreseen.only_calls.is_some() && !sandbox::is_active() && is_likely && idle.is_some() {
        stats::note_last_words(SkipCause::Sandbox);
    }
    foreseen.hand_down();
    // Other threads make the heap's calls under its locks, and must not be half way to one. But in a
    // child of `_Fork` or `clone`, those locks may be held by threads that did not come along.
    if idle.is_some() && thread::count().map_or(!fork::is_fork(), |threads| threads > 1) {
        collect::with_all_locks(&mut || foreseen.enforce());
    } else {
        foreseen.enforce();
    }
    true
}

/// # Safety
/// If `is_installed`, `program` must be what the kernel has just accepted, or null for strict mode.
pub unsafe extern "C" fn after_filter(is_installed: bool, program: *const sock_fprog) {
    let _idle = collect::hold_off();
    let mut filters = FILTERS.lock();
    if is_installed {
        // SAFETY: the kernel has read it, and the program has not yet regained control.
        filters.installed = filters.installed.and(unsafe { read(program) });
    } else {
        confinement::FILTERS.seen.sub(1);
    }
    filters.pending -= 1;
    let now = match filters.pending {
        0 => filters.installed,
        _ => filters.installed.and(Restrictions::in_force()),
    };
    now.enforce();
    now.hand_down();
    if filters.installed.only_calls.is_some() {
        profile::stop();
    }
}

/// Called round each call that may put the log's path out of reach.
pub extern "C" fn keep_log_in_reach(is_before: bool) {
    if matches!(config::get().stats, Stats::File(_)) && !sandbox::is_active() && fork::owns_memory()
    {
        collect::if_idle(if is_before {
            log::hold
        } else {
            log::release_if_in_reach
        });
    }
}

/// Called when the program closes the `stderr` stream or starts to exit.
pub extern "C" fn keep_stderr_in_reach() {
    if config::get().stats == Stats::Summary && !sandbox::is_active() && fork::owns_memory() {
        collect::if_idle(summary::hold_stderr);
    }
}
