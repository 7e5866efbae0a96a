//! What the process's surroundings allow it to ask of the kernel.
//!
//! A seccomp filter outlasts `exec`, and no call that asks about it is sure to be allowed. So a
//! process that installs one leaves a note for the programs that it runs, in the soft
//! `RLIMIT_LOCKS`: Linux ignores that limit, and glibc reads a limit as it starts in any case.
//! Where that limit cannot be set or read, or the program sets it too, the wrappers of `exec` and its
//! kin put the note in the new program's environment.

use super::{cgroup, file, process, sandbox, sys};
use crate::base::relaxed::{Flag, Word};
use crate::base::text::number;
use crate::syscall;

static HAD_PROC: Flag = Flag::new(false);
/// What is known of the seccomp filters of the process.
pub struct Filters {
    /// The program gave up new privileges while it had no filter.
    is_expected: Flag,
    /// It gave them up at any time.
    gave_up_privileges: Flag,
    /// How many filters the process started with, or `usize::MAX` if the kernel did not tell.
    inherited: Word,
    /// The filters that have come through our wrappers, or are on their way.
    pub seen: Word,
    /// The note that is known to be in the limit, or zero.
    note_in_limit: Word,
    /// The notes that children of `vfork` could not leave. Their parent cannot tell them from its own.
    stray_note: Word,
}

pub static FILTERS: Filters = Filters {
    is_expected: Flag::new(false),
    gave_up_privileges: Flag::new(false),
    inherited: Word::new(0),
    seen: Word::new(0),
    note_in_limit: Word::new(0),
    stray_note: Word::new(0),
};

/// What the filters that are in force mean for cgc.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Restrictions {
    /// The set of [`sandbox::MALLOC_CALLS`] that is left, if cgc cannot collect.
    pub only_calls: Option<u8>,
    /// As for [`sandbox::REFUSED`].
    pub refused: u16,
}

impl Restrictions {
    pub const NONE: Self = Self {
        only_calls: None,
        refused: 0,
    };
    /// For a filter that could not be read.
    pub const SEVERE: Self = Self {
        only_calls: Some(sandbox::MAP_AND_UNMAP),
        refused: !0,
    };
    /// The upper half of a limit whose lower half is a note.
    const TAG: u64 = 0x63_6763;

    pub fn in_force() -> Self {
        Self {
            only_calls: sandbox::only_calls(),
            refused: sandbox::REFUSED.get() as u16,
        }
    }

    pub fn enforce(self) {
        sandbox::REFUSED.set(self.refused.into());
        sandbox::restrict(self.only_calls);
    }

    /// What is left of both.
    pub fn and(self, other: Self) -> Self {
        let refused = self.refused | other.refused;
        let without_copying =
            (refused & sandbox::COPYING == sandbox::COPYING).then_some(u8::MAX >> 1);
        let sets = [self.only_calls, other.only_calls, without_copying];
        Self {
            only_calls: sets.into_iter().flatten().reduce(|one, other| one & other),
            refused,
        }
    }

    fn from_note(note: usize) -> Self {
        let [calls, is_closed, ..] = note.to_le_bytes();
        Self {
            only_calls: (is_closed != 0).then_some(calls),
            refused: (note >> 16) as u16,
        }
    }

    fn note(self) -> usize {
        let calls = self.only_calls.map_or(0, |it| 1 << 8 | usize::from(it));
        usize::from(self.refused) << 16 | calls
    }

    fn in_limit() -> Self {
        let limit = process::limit(libc::RLIMIT_LOCKS).rlim_cur;
        Self::from_note(if limit >> 32 == Self::TAG {
            limit as usize
        } else {
            0
        })
    }

    /// Replaces the note in the limit, or puts back what it replaced. Tells whether it could.
    fn write_to_limit(self) -> bool {
        static ORIGINAL: Word = Word::new(libc::RLIM_INFINITY as usize);
        let exchange = |new: *const [u64; 2], old: *mut [u64; 2]| {
            let arguments = [0, libc::RLIMIT_LOCKS as usize, new.addr(), old.addr(), 0, 0];
            // SAFETY: each is null or has the layout of an `rlimit`, and no filter forbids the call.
            !sandbox::refuses::<{ libc::SYS_prlimit64 }>()
                && unsafe { sys::call_unchecked(libc::SYS_prlimit64, arguments) }.is_ok()
        };
        let mut limit = [0; 2];
        if !exchange(core::ptr::null(), &raw mut limit) {
            return false;
        }
        if limit[0] >> 32 != Self::TAG {
            ORIGINAL.set(limit[0] as usize);
        }
        limit[0] = match self.note() {
            0 => ORIGINAL.get() as u64,
            note => Self::TAG << 32 | note as u64,
        };
        exchange(&raw const limit, core::ptr::null_mut())
    }

    /// Leaves the note for the programs that this one runs.
    pub fn hand_down(self) {
        if self.note() != FILTERS.note_in_limit.get() && self.write_to_limit() {
            FILTERS.note_in_limit.set(self.note());
        }
    }
}

/// For a child that is about to install a filter, and must leave its parent's sandbox alone. `foresee`
/// is not called if an earlier filter of the child's may forbid that.
pub fn hand_down_after_vfork(foresee: impl FnOnce() -> Restrictions) {
    let earlier = Restrictions::in_force()
        .and(Restrictions::in_limit())
        .and(Restrictions::from_note(FILTERS.stray_note.get()));
    let all = earlier.and(
        earlier
            .only_calls
            .map_or_else(foresee, |_| Restrictions::SEVERE),
    );
    if all != earlier && !all.write_to_limit() {
        FILTERS.stray_note.set(all.note());
    }
}

/// Called before the program sets the limit itself.
pub extern "C" fn forget_note() {
    FILTERS.note_in_limit.set(0);
}

/// The note that a new program would not find in the limit, or zero. Makes no system call.
pub extern "C" fn note_for_environment() -> u32 {
    let note = Restrictions::in_force()
        .and(Restrictions::from_note(FILTERS.stray_note.get()))
        .note();
    let is_found =
        note == FILTERS.note_in_limit.get() && !sandbox::refuses::<{ libc::SYS_prlimit64 }>();
    if is_found { 0 } else { note as u32 }
}

fn seccomp_mode() -> Option<usize> {
    // SAFETY: only asks.
    unsafe { syscall!(SYS_prctl, libc::PR_GET_SECCOMP) }.ok()
}

/// The filters of this thread, since Linux 5.9.
#[inline(never)]
fn count_filters() -> Option<usize> {
    let status = file::File::open(c"/proc/thread-self/status").ok()?;
    status.fields(["Seccomp_filters:"]).ok()?[0]
}

/// Records how the process started. Called once, before any other system call.
pub fn note_start() {
    let mut inherited = process::environment()
        .filter_map(|entry| number(entry.strip_prefix(b"_CGC_SECCOMP=")?, 16))
        .map(Restrictions::from_note)
        .fold(Restrictions::NONE, Restrictions::and);
    let in_limit = Restrictions::in_limit();
    FILTERS.note_in_limit.set(in_limit.note());
    inherited = inherited.and(in_limit);
    inherited.enforce();
    file::streams::note_start();
    HAD_PROC.set(file::identify_path(c"/proc/self").is_ok());
    let mode = seccomp_mode();
    if mode != Some(0) {
        FILTERS.inherited.set(count_filters().unwrap_or(usize::MAX));
    }
    if mode == Some(libc::SECCOMP_MODE_FILTER as usize) && is_service() {
        inherited.refused |= sandbox::RESIDENCY;
        inherited.enforce();
        // For a child that has neither the variable nor a view of its control group.
        inherited.hand_down();
    }
}

fn is_service() -> bool {
    process::environment().any(|entry| entry.starts_with(b"INVOCATION_ID="))
        || cgroup::may_be_in_service()
}

/// Giving up new privileges is the step before a filter, which may come by an inline call.
pub extern "C" fn expect_filter() {
    FILTERS.gave_up_privileges.set(true);
    if seccomp_mode() == Some(0) {
        FILTERS.is_expected.set(true);
    }
}

/// Whether a filter may come at any time past our wrappers.
pub fn awaits_filter() -> bool {
    FILTERS.gave_up_privileges.get() && FILTERS.seen.get() == 0
}

/// Activates the sandbox if an expected filter has come past our wrappers. Only a first one shows.
pub extern "C" fn look_for_unseen_filter() {
    let is_first = || FILTERS.seen.get() == 0 && !sandbox::is_active();
    // Asked twice, since another thread may be installing one for all.
    if FILTERS.is_expected.get() && is_first() && seccomp_mode() != Some(0) && is_first() {
        Restrictions::SEVERE.enforce();
    }
}

/// The same for one on top of others, which only their number shows. Reading that takes a descriptor
/// for a moment, so it is done just before the collector's own calls, in programs that confine themselves.
pub fn look_for_stacked_filter() {
    // Asked again after the count, since another thread may be installing one for all.
    let known = || FILTERS.inherited.get().saturating_add(FILTERS.seen.get());
    let is_expected = FILTERS.seen.get() > 0 || FILTERS.gave_up_privileges.get() && known() > 0;
    if is_expected && !sandbox::is_active() && count_filters().is_some_and(|all| all > known()) {
        Restrictions::SEVERE.enforce();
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
    !sandbox::refuses::<{ libc::SYS_mincore }>()
}
