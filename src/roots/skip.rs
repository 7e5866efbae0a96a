//! The reasons for which a cycle cannot see every root, and so must reclaim nothing.

use crate::base::relaxed::{Flag, Word};
use crate::os::Errno;
use crate::os::maps::{Backing, Mapping};
use crate::syscall;
use crate::world::{self, Failure};
use core::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SkipCause {
    NoProc,
    Threads(Failure),
    KernelQueue,
    Sandbox,
    SharedMemoryChild,
    Unrecorded,
    Swap,
    AlteredHeap,
    SocketError,
    Refused(Errno),
}

impl From<Errno> for SkipCause {
    fn from(error: Errno) -> Self {
        Self::Refused(error)
    }
}

impl From<Failure> for SkipCause {
    fn from(failure: Failure) -> Self {
        Self::Threads(failure)
    }
}

impl SkipCause {
    /// One bit for each kind of reason.
    pub fn bit(self) -> usize {
        1 << match self {
            Self::NoProc => 0,
            Self::Threads(_) => 1,
            Self::KernelQueue => 2,
            Self::Sandbox => 3,
            Self::SharedMemoryChild => 4,
            Self::Unrecorded => 5,
            Self::Swap => 6,
            Self::AlteredHeap => 7,
            Self::SocketError => 8,
            Self::Refused(_) => 9,
        }
    }
}

impl fmt::Display for SkipCause {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::NoProc => out.write_str("/proc is not available"),
            Self::Threads(Failure::Running(thread)) => write!(out, "thread {thread} would not stop"),
            Self::Threads(Failure::Uncounted) => out.write_str("the threads could not be listed, with or without /proc"),
            Self::Threads(Failure::Refused(error)) => write!(out, "a thread could not be signalled ({error})"),
            Self::KernelQueue => out.write_str("the program uses io_uring, or aio by inline system calls, which hides pointers in the kernel"),
            Self::Sandbox => out.write_str("the program installed a seccomp filter, which may forbid the collector's system calls"),
            Self::SharedMemoryChild => out.write_str("another process shares this one's memory"),
            Self::Unrecorded => out.write_str("a pointer handed to the kernel could not be recorded"),
            Self::Swap => out.write_str("swap is in use and the page map in /proc is out of reach"),
            Self::AlteredHeap => out.write_str("the program protected heap pages and /proc is out of reach"),
            Self::SocketError => out.write_str("messages wait in a local socket behind an error that the program has not fetched"),
            Self::Refused(error) => write!(out, "the kernel refused a request ({error})"),
        }
    }
}

/// What the program did that rules out collecting for the rest of its life.
static PERMANENT: [(Flag, SkipCause); 3] = [
    (Flag::new(false), SkipCause::Sandbox),
    (Flag::new(false), SkipCause::SharedMemoryChild),
    (Flag::new(false), SkipCause::Unrecorded),
];
/// One more than the descriptor of the newest io_uring instance.
static RING: Word = Word::new(0);

pub fn note_permanent(reason: SkipCause) {
    PERMANENT
        .iter()
        .filter(|entry| entry.1 == reason)
        .for_each(|entry| entry.0.set(true));
}

pub extern "C" fn note_unrecorded() {
    note_permanent(SkipCause::Unrecorded);
}

pub extern "C" fn note_clone(flags: i32) {
    if flags & libc::CLONE_THREAD != 0 {
        world::HAS_RAW_THREADS.set(true);
    } else if flags & (libc::CLONE_VM | libc::CLONE_VFORK) == libc::CLONE_VM {
        note_permanent(SkipCause::SharedMemoryChild);
    }
}

pub extern "C" fn note_io_uring(descriptor: u32) {
    RING.set(descriptor as usize + 1);
}

/// Whether any system call of ours may now be fatal.
pub fn is_sandboxed() -> bool {
    PERMANENT
        .iter()
        .any(|entry| entry.1 == SkipCause::Sandbox && entry.0.get())
}

/// Whether `descriptor` is an io_uring instance.
fn is_io_uring(descriptor: i32) -> bool {
    // SAFETY: submits nothing and waits for nothing.
    let outcome = unsafe { syscall!(SYS_io_uring_enter, descriptor) };
    !matches!(outcome, Err(Errno(libc::EBADF | libc::EOPNOTSUPP)))
}

/// What can be told before any thread is stopped. In a sandbox it makes no system call.
pub fn check() -> Result<(), SkipCause> {
    if let Some(&(_, reason)) = PERMANENT.iter().find(|entry| entry.0.get()) {
        return Err(reason);
    }
    match RING.get().checked_sub(1) {
        Some(ring) if is_io_uring(ring as i32) => Err(SkipCause::KernelQueue),
        _ => Ok(()),
    }
}

/// Finds the queues that were set up past our wrappers, or whose descriptor has moved.
pub(super) fn check_mappings(mappings: &[Mapping], aio_contexts: usize) -> Result<(), SkipCause> {
    let count = |backing| mappings.iter().filter(|it| it.backing == backing).count();
    let hides_pointers = count(Backing::IoUring) > 0
        || count(Backing::AioRing) > aio_contexts
        || (RING.get() != 0 && count(Backing::Unknown) > 0);
    if hides_pointers {
        Err(SkipCause::KernelQueue)
    } else {
        check()
    }
}
