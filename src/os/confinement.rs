//! What the process's surroundings allow it to ask of the kernel.
//!
//! A seccomp filter outlasts `exec`, and no call that asks about it is sure to be allowed. So a
//! process that installs one leaves a note for the programs that it runs, in the soft
//! `RLIMIT_LOCKS`: Linux ignores that limit, and glibc reads a limit as it starts in any case.

use super::{cgroup, file, gate, process, sys};
use crate::base::relaxed::{Flag, Word};
use crate::syscall;

static HAD_PROC: Flag = Flag::new(false);
static NO_RESIDENCY: Flag = Flag::new(false);
/// One more than the seccomp mode when the program gave up new privileges.
static MODE_BEFORE: Word = Word::new(0);

/// What the filters that are in force mean for cgc.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Restrictions {
    /// The set of [`gate::MALLOC_CALLS`] that is left, if collecting would be fatal.
    pub only_calls: Option<u8>,
    /// One of the calls of [`may_ask_residency`] would be fatal.
    pub no_residency: bool,
}

impl Restrictions {
    const TAG: u64 = 0x6367_6300 << 24;

    /// From the note, if there is one.
    pub fn inherited() -> Self {
        let note = process::limit(libc::RLIMIT_LOCKS).rlim_cur;
        let [calls, is_closed, no_residency, ..] = note.to_le_bytes();
        let is_note = note >> 24 == Self::TAG >> 24;
        Self {
            only_calls: (is_note && is_closed != 0).then_some(calls),
            no_residency: is_note && no_residency != 0,
        }
    }

    /// Replaces the note, or puts the `original` limit back. The filters must allow `prlimit64`.
    pub fn hand_down(self, original: libc::rlimit) {
        let calls = self.only_calls.map_or(0, |calls| 1 << 8 | u64::from(calls));
        let mut limit = original;
        if self != Self::default() {
            limit.rlim_cur = Self::TAG | u64::from(self.no_residency) << 16 | calls;
        }
        let arguments = [
            0,
            libc::RLIMIT_LOCKS as usize,
            &raw const limit as usize,
            0,
            0,
            0,
        ];
        // SAFETY: `limit` is readable.
        let _ = unsafe { sys::call_past_gate(libc::SYS_prlimit64, arguments) };
    }
}

fn seccomp_mode() -> Option<usize> {
    // SAFETY: only asks.
    unsafe { syscall!(SYS_prctl, libc::PR_GET_SECCOMP) }.ok()
}

/// Records how the process started. Called once, before any other system call.
pub fn note_start() {
    let inherited = Restrictions::inherited();
    gate::restrict(inherited.only_calls);
    file::streams::note_start();
    HAD_PROC.set(file::identify_path(c"/proc/self").is_ok());
    let is_filtered = seccomp_mode() == Some(libc::SECCOMP_MODE_FILTER as usize);
    let no_residency = inherited.no_residency || (is_filtered && is_service());
    NO_RESIDENCY.set(no_residency);
    if no_residency != inherited.no_residency {
        // For a child that has neither the variable nor a view of its control group.
        let restrictions = Restrictions {
            no_residency,
            ..inherited
        };
        restrictions.hand_down(process::limit(libc::RLIMIT_LOCKS));
    }
}

fn is_service() -> bool {
    process::environment().any(|entry| entry.starts_with(b"INVOCATION_ID="))
        || cgroup::is_in_service()
}

/// Giving up new privileges is the step before a filter, which may come by an inline call.
pub extern "C" fn expect_filter() {
    MODE_BEFORE.set(seccomp_mode().map_or(0, |mode| mode + 1));
}

/// Closes the gate if an expected filter has come past our wrappers.
pub extern "C" fn look_for_unseen_filter() {
    let before = MODE_BEFORE.get().checked_sub(1);
    if before.is_some() && !gate::is_closed() && seccomp_mode() != before {
        gate::restrict(Some(gate::MAP_AND_UNMAP));
    }
}

/// Whether /proc was there when the program started.
pub fn had_proc() -> bool {
    HAD_PROC.get()
}

/// Whether `mincore` and `move_pages` are safe to call, and the `getrusage` and `memfd_create` of
/// `cgc check`. systemd's usual `SystemCallFilter=` leaves some out and kills the caller, whereas
/// containers allow a call or return an error.
pub fn may_ask_residency() -> bool {
    !NO_RESIDENCY.get()
}
