//! What happens as the program confines itself: by a seccomp filter, or to a part of the files.
//!
//! The gate of `os::gate` closes before a filter is installed, since it may bind all threads at
//! once. Afterwards it opens again if the installation failed, or else to those of `malloc`'s calls
//! that the filter allows. A filter may bind just one thread, but the gate is the whole process's.

use super::call_site::CallSite;
use super::filter::{Verdict, judge};
use super::release;
use super::{allocate, lifecycle};
use crate::base::KIB;
use crate::config::{self, Stats};
use crate::os::confinement::Restrictions;
use crate::os::{Lock, fork, gate, process, thread};
use crate::roots::SkipCause;
use crate::stats::{self, log, summary};
use crate::{collect, profile};
use libc::{sock_filter, sock_fprog};

struct Filters {
    /// Installations that are under way.
    pending: usize,
    /// The set of `malloc`'s calls that all filters allow, if there is a filter.
    calls: Option<u8>,
    /// For programs that this one runs, which collect if they can.
    handed_down: Restrictions,
    /// The limit that the note replaces, while notes can be left.
    original_limit: Option<libc::rlimit>,
}

/// Taken only between collections, and so never held across `fork`.
static FILTERS: Lock<Filters> = Lock::new(Filters {
    pending: 0,
    calls: None,
    handed_down: Restrictions {
        only_calls: None,
        no_residency: false,
    },
    original_limit: None,
});

impl Filters {
    fn apply(&self) {
        let (mut calls, mut handed_down) = (self.calls, self.handed_down);
        if self.pending > 0 {
            calls = Some(calls.unwrap_or(!0) & gate::MAP_AND_UNMAP);
            handed_down.only_calls = calls;
        }
        self.original_limit.inspect(|&it| handed_down.hand_down(it));
        gate::restrict(calls);
    }

    fn add(&mut self, filter: &[sock_filter]) {
        let allows = |(number, arguments)| judge(filter, number, arguments) == Verdict::Allowed;
        let allowed = gate::MALLOC_CALLS.into_iter().rev();
        let calls = self.calls.unwrap_or(!0)
            & allowed.fold(0, |set, call| set << 1 | u8::from(allows(call)));
        self.calls = Some(calls);

        // Two unlike guesses at the arguments find the filters that allow only certain values.
        let punishes = |&number: &i64| {
            [0, !0]
                .iter()
                .any(|&word| judge(filter, number, [word; 6]) == Verdict::Fatal)
        };
        let residency = [
            libc::SYS_mincore,
            libc::SYS_move_pages,
            libc::SYS_getrusage,
            libc::SYS_memfd_create,
        ];
        let in_assembly = [
            libc::SYS_clone,
            libc::SYS_exit,
            libc::SYS_rt_sigaction,
            libc::SYS_rt_sigreturn,
        ];
        let needed = gate::own_calls().iter().chain(&in_assembly);
        // Where both calls of a pair fail, every cycle would be skipped with a warning.
        let essential = [
            [libc::SYS_statx, libc::SYS_newfstatat],
            [libc::SYS_process_vm_readv, libc::SYS_vmsplice],
            [libc::SYS_pselect6; 2],
        ];
        let allows_either = |pair: [i64; 2]| pair.into_iter().any(|it| allows((it, [0; 6])));
        if self.handed_down.only_calls.is_some()
            || !essential.into_iter().all(allows_either)
            || needed.filter(|it| !residency.contains(it)).any(punishes)
        {
            self.handed_down.only_calls = Some(calls);
        }
        self.handed_down.no_residency |= residency.iter().any(punishes);
        if !allows((
            libc::SYS_prlimit64,
            [0, libc::RLIMIT_LOCKS as usize, !0, 0, 0, 0],
        )) {
            self.original_limit = None;
        }
    }
}

/// Called before the program installs a filter or enters strict mode; `is_likely` unless the kernel
/// is known to refuse. Tells whether [`after_filter`] must follow.
pub fn before_filter(is_strict: bool, is_likely: bool) -> bool {
    lifecycle::start();
    if !fork::owns_memory() && !gate::is_closed() {
        // A child of `vfork` is about to run another program, and its parent stays free.
        let only_calls = Some(gate::MAP_AND_UNMAP);
        Restrictions {
            only_calls,
            no_residency: true,
        }
        .hand_down(process::limit(libc::RLIMIT_LOCKS));
        return false;
    }
    if is_strict {
        // Nothing can be mapped from here on. glibc would have some room left too.
        [1, 128 * KIB]
            .map(|size| allocate::malloc(size, CallSite::own()))
            .into_iter()
            .for_each(release::free);
    }
    let idle = collect::hold_off();
    let mut filters = FILTERS.lock();
    if !gate::is_closed() {
        filters.handed_down = Restrictions::inherited();
        filters.original_limit = Some(process::limit(libc::RLIMIT_LOCKS));
        if is_likely && idle.is_some() {
            stats::note_last_words(SkipCause::Sandbox);
        }
    } else if filters.pending == 0 && filters.calls.is_none() {
        // The filter that closed the gate was inherited, or came by an inline call.
        filters.calls = Some(gate::MAP_AND_UNMAP);
    }
    filters.pending += 1;
    // Other threads make the heap's calls under its locks, and must not be half way to one. But in a
    // child of `_Fork` or `clone`, those locks may be held by threads that did not come along.
    if idle.is_some() && thread::count().map_or(!fork::is_fork(), |threads| threads > 1) {
        collect::with_all_locks(|| filters.apply());
    } else {
        filters.apply();
    }
    true
}

/// `filter` is null for strict mode.
///
/// # Safety
/// If `is_installed`, `filter` must be what the kernel has just accepted.
pub unsafe extern "C" fn after_filter(is_installed: bool, filter: *const sock_fprog) {
    let _idle = collect::hold_off();
    let mut filters = FILTERS.lock();
    if is_installed {
        profile::stop();
        // SAFETY: the kernel has read both, and the program has not yet regained control.
        filters.add(unsafe {
            filter.as_ref().map_or(&[], |it| {
                core::slice::from_raw_parts(it.filter, it.len.into())
            })
        });
    }
    filters.pending -= 1;
    filters.apply();
}

/// Called round each call that may put the log's path out of reach.
pub extern "C" fn keep_log_in_reach(is_before: bool) {
    if matches!(config::get().stats, Stats::File(_)) && !gate::is_closed() && fork::owns_memory() {
        collect::if_idle(if is_before {
            log::hold
        } else {
            log::release_if_in_reach
        });
    }
}

/// Called when the program closes the `stderr` stream or starts to exit.
pub extern "C" fn keep_stderr_in_reach() {
    if config::get().stats == Stats::Summary && !gate::is_closed() && fork::owns_memory() {
        collect::if_idle(summary::hold_stderr);
    }
}
