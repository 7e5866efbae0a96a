//! What is left of our system calls once the program has installed a seccomp filter.
//!
//! Invariant: in an active sandbox, cgc makes only calls that glibc's `malloc` makes too, with the
//! same flags, and of those only the ones that the filter is known to allow. It holds because every
//! call of our own passes [`admits`], or `cgc_own_call` in the shim. The others fail with `EPERM`,
//! which callers must survive anyway, since a container may answer so. An open sandbox answers likewise
//! for those of the [`OPTIONAL_CALLS`] that a filter forbids.

use crate::base::relaxed::{U8, Word};

const ANONYMOUS: usize = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize;
const REPLACING: usize = ANONYMOUS | libc::MAP_FIXED as usize;
const READ_WRITE: usize = (libc::PROT_READ | libc::PROT_WRITE) as usize;
const DISCARD: usize = libc::MADV_DONTNEED as usize;
const SOME: usize = 1 << 20;

/// The calls of glibc's `malloc` that we have a use for, with typical arguments. A set of them is
/// a byte with a bit for each.
pub const MALLOC_CALLS: [(i64, [usize; 6]); 5] = [
    (libc::SYS_mmap, [SOME, SOME, READ_WRITE, ANONYMOUS, !0, 0]),
    (libc::SYS_munmap, [SOME, SOME, 0, 0, 0, 0]),
    (libc::SYS_mmap, [SOME, SOME, READ_WRITE, REPLACING, !0, 0]),
    (libc::SYS_madvise, [SOME, SOME, DISCARD, 0, 0, 0]),
    (libc::SYS_mprotect, [SOME, SOME, READ_WRITE, 0, 0, 0]),
];
/// The set that no program which allocates can do without.
pub const MAP_AND_UNMAP: u8 = 0b11;
const ACTIVE: u8 = 1 << 7;

/// Zero while the sandbox is not active.
pub static STATE: U8 = U8::new(0);

/// The calls without which collections can go on, in groups that are given up together. A set of
/// groups has a bit for each. It is passed on across `exec`, so new ones go at the end, up to 16.
#[rustfmt::skip]
const OPTIONAL_CALLS: [&[i64]; 14] = {
    use libc::*;
    [
        &[SYS_mincore, SYS_move_pages, SYS_getrusage, SYS_memfd_create],
        &[SYS_process_vm_readv], &[SYS_vmsplice], &[SYS_statx], &[SYS_close_range], &[SYS_clone],
        &[SYS_prctl], &[SYS_prlimit64], &[SYS_sysinfo],
        &[SYS_capget, SYS_getrandom, SYS_sched_getaffinity],
        &[SYS_fdatasync, SYS_fstatfs, SYS_unlinkat],
        &[SYS_userfaultfd], &[SYS_wait4], &[SYS_epoll_create1, SYS_epoll_ctl],
    ]
};
pub const RESIDENCY: u16 = 0b1;
/// Memory that may fault is read by one of these two.
pub const COPYING: u16 = 0b110;
/// The set of those groups that is refused.
pub static REFUSED: Word = Word::new(0);

pub const fn group_of(number: i64) -> usize {
    let (mut group, mut index) = (0, 0);
    while group < OPTIONAL_CALLS.len() {
        if index == OPTIONAL_CALLS[group].len() {
            (group, index) = (group + 1, 0);
        } else if OPTIONAL_CALLS[group][index] == number {
            return 1 << group;
        } else {
            index += 1;
        }
    }
    0
}

#[inline(always)]
pub fn refuses<const NUMBER: i64>() -> bool {
    let group = const { group_of(NUMBER) };
    group != 0 && REFUSED.get() & group != 0
}

/// The set of [`MALLOC_CALLS`] that is left, if the sandbox is active.
pub fn only_calls() -> Option<u8> {
    Some(STATE.get())
        .filter(|&it| it != 0)
        .map(|it| it & !ACTIVE)
}

/// Allows only a set of [`MALLOC_CALLS`], or with `None` lifts the sandbox.
pub fn restrict(calls: Option<u8>) {
    STATE.set(calls.map_or(0, |calls| calls | ACTIVE));
}

#[inline(always)]
pub extern "C" fn is_active() -> bool {
    STATE.get() != 0
}

/// Whether a call is allowed in the active sandbox. Takes flags off it that it can do without.
#[cold]
#[inline(never)]
pub fn admits(number: i64, arguments: &mut [usize; 6]) -> bool {
    if number == libc::SYS_mmap {
        // The address then is a hint, which callers check in any case for the sake of old kernels.
        arguments[3] &= !((libc::MAP_FIXED_NOREPLACE | libc::MAP_NORESERVE) as usize);
    }
    let index = match (number, *arguments) {
        // Only threads wait for locks, and a sleeper from before the filter must be woken.
        (libc::SYS_futex, _) => return true,
        (libc::SYS_mmap, [.., ANONYMOUS, _, _]) => 0,
        (libc::SYS_munmap, _) => 1,
        (libc::SYS_mmap, [.., REPLACING, _, _]) => 2,
        (libc::SYS_madvise, [_, _, DISCARD, ..]) => 3,
        (libc::SYS_mprotect, _) => 4,
        _ => return false,
    };
    let state = STATE.get();
    state == 0 || state & 1 << index != 0
}

crate::arch::symbols::hide!(__start_cgc_calls, __stop_cgc_calls);

/// The number of every call that `syscall!` makes anywhere in the library.
pub fn own_calls() -> &'static [i64] {
    unsafe extern "C" {
        static __start_cgc_calls: i64;
        static __stop_cgc_calls: i64;
    }
    let (start, end) = (&raw const __start_cgc_calls, &raw const __stop_cgc_calls);
    // SAFETY: the linker puts these round the section, which holds nothing but the numbers.
    unsafe { core::slice::from_raw_parts(start, (end.addr() - start.addr()) / size_of::<i64>()) }
}
