//! Facts about this process.

use crate::arch::PAGE;
use crate::base::{Address, Extent, hash};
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
        entries_of(Address::of(entries))
    }
}

/// Removes the variables whose names begin with `prefix`.
///
/// # Safety
/// Nothing else may use the environment meanwhile.
pub unsafe fn remove_variables(prefix: &[u8]) {
    // SAFETY: the caller's promise. Entries only move down, to places that have been read.
    unsafe {
        let mut next = environ.cast_mut();
        for entry in entries_of(Address::of(environ)).filter(|it| !it.starts_with(prefix)) {
            next.write(entry.as_ptr().cast());
            next = next.add(1);
        }
        // As after `unsetenv`, only nulls are left before the auxiliary vector, which runtimes walk to.
        while !next.is_null() && !next.replace(core::ptr::null()).is_null() {
            next = next.add(1);
        }
    }
}

/// # Safety
/// `list` must be null or a NULL-terminated array of C strings, which outlasts their use.
pub unsafe fn entries_of(list: Address) -> impl Iterator<Item = &'static [u8]> {
    let list = list.as_ptr::<*const c_char>();
    // SAFETY: the caller's promise.
    let entry = move |index| unsafe {
        let entry = (!list.is_null()).then(|| list.add(index).read())?;
        (!entry.is_null()).then(|| CStr::from_ptr(entry).to_bytes())
    };
    (0..).map_while(entry)
}

/// The argument after the program's name.
pub fn first_argument() -> Option<&'static [u8]> {
    // SAFETY: the kernel puts the arguments behind `argc`.
    unsafe { entries_of(main_stack_base() + size_of::<usize>()) }.nth(1)
}

/// The path by which the program was run.
pub fn run_as() -> &'static [u8] {
    match auxiliary_value(libc::AT_EXECFN) {
        0 => b"",
        // SAFETY: the kernel leaves this C string above the first stack.
        path => unsafe { CStr::from_ptr(Address(path).as_ptr()) }.to_bytes(),
    }
}

/// What `who`, such as `RUSAGE_THREAD`, has used, also in the programs that it ran before.
pub fn usage(who: i32) -> Option<libc::rusage> {
    let mut usage = MaybeUninit::<libc::rusage>::zeroed();
    // SAFETY: `usage` is writable, and any bytes make a valid `rusage`.
    unsafe {
        syscall!(SYS_getrusage, who, usage.as_mut_ptr()).ok()?;
        Some(usage.assume_init())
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
    // What stays if the call fails, as before Linux 3.17.
    let mut bits = hash::mix(super::clock::now(), main_stack_base().0 as u64) as usize;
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

pub fn abort() -> ! {
    // SAFETY: no preconditions.
    unsafe { libc::abort() }
}
