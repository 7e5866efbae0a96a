//! Facts about this process.

use super::relaxed::{Flag, Word};
use super::zone::Region;
use super::{Address, Extent, PAGE, file};
use crate::syscall;
use core::ffi::{CStr, c_char};
use core::mem::MaybeUninit;

unsafe extern "C" {
    safe static __libc_stack_end: usize;
    static environ: *const *const c_char;
}

pub fn id() -> i32 {
    // SAFETY: no arguments, no effect.
    unsafe { syscall!(SYS_getpid) }.unwrap_or(0) as i32
}

pub fn thread_id() -> i32 {
    // SAFETY: no arguments, no effect.
    unsafe { syscall!(SYS_gettid) }.unwrap_or(0) as i32
}

/// The main thread's first stack pointer, which points at `argc`.
pub fn main_stack_base() -> Address {
    Address(__libc_stack_end)
}

/// The `NAME=value` entries of the environment, even before glibc has set `environ`.
pub fn environment() -> impl Iterator<Item = &'static [u8]> {
    // SAFETY: both are NULL-terminated arrays of C strings. The kernel puts the first one behind
    // `argc`, that many arguments and a NULL.
    unsafe {
        let base = main_stack_base().as_ptr::<*const c_char>().cast_const();
        let entries = if environ.is_null() {
            base.add(base.read() as usize + 2)
        } else {
            environ
        };
        (0..)
            .map(move |index| entries.add(index).read())
            .take_while(|entry| !entry.is_null())
            .map(|entry| CStr::from_ptr(entry).to_bytes())
    }
}

pub fn auxiliary_value(kind: u64) -> usize {
    // SAFETY: `errno` is this thread's own, and `getauxval` has no preconditions.
    unsafe {
        let errno = *libc::__errno_location();
        let value = libc::getauxval(kind);
        *libc::__errno_location() = errno;
        value as usize
    }
}

/// Whether the program runs with privileges that its caller lacks.
pub fn is_privileged() -> bool {
    auxiliary_value(libc::AT_SECURE) != 0
}

/// This library's own code and data.
pub fn own_image() -> Extent {
    unsafe extern "C" {
        static __ehdr_start: u8;
        static _end: u8;
    }
    Extent::between(
        Address::of(&raw const __ehdr_start),
        Address::of(&raw const _end),
    )
    .widen_to(PAGE)
}

pub fn random() -> usize {
    let mut bits = super::clock::now() as usize;
    // SAFETY: `bits` is writable.
    let _ = unsafe {
        syscall!(
            SYS_getrandom,
            &raw mut bits,
            size_of::<usize>(),
            libc::GRND_NONBLOCK
        )
    };
    bits
}

pub fn limit(resource: u32) -> libc::rlimit {
    let mut limit = libc::rlimit {
        rlim_cur: libc::RLIM_INFINITY,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: `limit` is writable.
    let _ = unsafe { syscall!(SYS_prlimit64, 0, resource, 0, &raw mut limit) };
    limit
}

pub fn set_limit(resource: u32, limit: libc::rlimit) -> bool {
    // SAFETY: `limit` is readable.
    unsafe { syscall!(SYS_prlimit64, 0, resource, &raw const limit, 0) }.is_ok()
}

/// The processors that this thread may run on.
pub fn processors() -> usize {
    let mut mask = [0_u64; 64];
    // SAFETY: `mask` is writable.
    let _ = unsafe {
        syscall!(
            SYS_sched_getaffinity,
            0,
            size_of_val(&mask),
            mask.as_mut_ptr()
        )
    };
    mask.iter()
        .map(|word| word.count_ones() as usize)
        .sum::<usize>()
        .max(1)
}

/// Whether any page of any process is in swap.
pub fn swap_is_in_use() -> bool {
    let mut info = MaybeUninit::<libc::sysinfo>::zeroed();
    // SAFETY: `info` is writable, and any bytes make a valid `sysinfo`.
    unsafe {
        syscall!(SYS_sysinfo, info.as_mut_ptr()).is_err()
            || info.assume_init_ref().freeswap != info.assume_init_ref().totalswap
    }
}

static HAD_PROC: Flag = Flag::new(false);
static UNDER_SYSTEMD_FILTER: Flag = Flag::new(false);
static OWNER: Word = Word::new(0);
static FORKED: Flag = Flag::new(false);
/// A page that reads as zero in the child of any kind of fork, but not after `vfork`.
static CANARY: Region = Region::new();

/// Records how the process started. Called once.
pub fn note_start() {
    OWNER.set(id() as usize);
    HAD_PROC.set(file::identify_path(c"/proc/self").is_ok());
    if environment().any(|entry| entry.starts_with(b"INVOCATION_ID=")) {
        // SAFETY: only asks.
        let mode = unsafe { syscall!(SYS_prctl, libc::PR_GET_SECCOMP) };
        UNDER_SYSTEMD_FILTER.set(mode == Ok(libc::SECCOMP_MODE_FILTER as usize));
    }
}

/// Whether `mincore` and `move_pages` are safe to call. systemd's usual `SystemCallFilter=` leaves
/// them out and kills the caller, whereas containers allow a call or return an error.
pub fn may_ask_residency() -> bool {
    !UNDER_SYSTEMD_FILTER.get()
}

/// Starts to watch for forks that bypass glibc's handlers. Called once.
pub fn watch_forks() {
    OWNER.set(id() as usize);
    if CANARY.reserve(PAGE).is_ok() {
        let canary = CANARY.extent();
        // SAFETY: the page is ours and mapped.
        unsafe {
            let _ = syscall!(
                SYS_madvise,
                canary.start.0,
                canary.len(),
                libc::MADV_WIPEONFORK
            );
            canary.start.as_ptr::<u8>().write_volatile(1);
        }
    }
}

/// Whether /proc was there when the program started.
pub fn had_proc() -> bool {
    HAD_PROC.get()
}

/// Whether this process is a fork that has not run another program.
pub fn is_fork() -> bool {
    FORKED.get()
}

/// Takes over the memory if a fork has copied it since the last call.
pub fn claim_forked_memory() {
    let canary = CANARY.extent();
    // SAFETY: the page is ours and mapped.
    unsafe {
        if !canary.is_empty() && canary.start.as_ptr::<u8>().read_volatile() == 0 {
            canary.start.as_ptr::<u8>().write_volatile(1);
            OWNER.set(id() as usize);
            FORKED.set(true);
        }
    }
}

/// False in a child that runs in its parent's memory, as after `vfork`.
pub fn owns_memory() -> bool {
    claim_forked_memory();
    OWNER.get() == id() as usize
}

pub fn abort() -> ! {
    // SAFETY: no preconditions.
    unsafe { libc::abort() }
}
