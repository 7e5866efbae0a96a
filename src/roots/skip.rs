//! The reasons for which a cycle cannot see every root, and so must reclaim nothing.

use crate::base::Extent;
use crate::base::relaxed::{Flag, Word};
use crate::base::text::Text;
use crate::os::maps::{self, Backing, Mapping};
use crate::os::{Errno, confinement, file, proxy, sandbox};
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
    UnknownPages,
    AlteredHeap,
    SocketError,
    Stalled,
    UnfamiliarGlibc,
    Disabled,
    Refused(Errno),
}

impl From<Errno> for SkipCause {
    fn from(error: Errno) -> Self {
        if error == proxy::STUCK {
            Self::Stalled
        } else {
            Self::Refused(error)
        }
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
            Self::Stalled => 10,
            Self::UnfamiliarGlibc => 11,
            Self::UnknownPages => 12,
            Self::Disabled => 15,
        }
    }

    /// What the operator can do about it.
    pub fn remedy(self) -> &'static str {
        match self {
            Self::NoProc | Self::AlteredHeap | Self::Threads(Failure::Uncounted) => {
                "mount /proc for the program"
            }
            Self::Threads(Failure::Running(_)) => {
                "if this lasts, find out what that thread waits for"
            }
            Self::Threads(Failure::Refused(_)) | Self::Refused(_) => {
                "check the program's resource limits and system call filter"
            }
            Self::KernelQueue => "turn that off in the program's own settings",
            Self::Sandbox => "if it leaks, restart it at intervals",
            Self::SharedMemoryChild | Self::Unrecorded => "restart the program if it grows",
            Self::Swap => "start the program as the user that it ends up as, or turn swap off",
            Self::UnknownPages => "start the program as the user that it ends up as",
            Self::SocketError | Self::Stalled => "this usually passes, as cgc status will show",
            Self::UnfamiliarGlibc => "please report this, with the output of ldd --version",
            Self::Disabled => "cgc enable turns it on again",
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
            Self::KernelQueue => out.write_str("the program uses io_uring or aio in a way that cgc cannot follow, which hides pointers in the kernel"),
            Self::Sandbox => out.write_str("the program installed a seccomp filter, which may forbid the collector's system calls"),
            Self::SharedMemoryChild => out.write_str("another process shares this one's memory"),
            Self::Unrecorded => out.write_str("a pointer handed to the kernel could not be recorded"),
            Self::Swap => out.write_str("swap is in use and the page map in /proc is out of reach"),
            Self::UnknownPages => out.write_str("the kernel will not tell which pages of a large mapping are in use"),
            Self::AlteredHeap => out.write_str("the program protected heap pages and /proc is out of reach"),
            Self::SocketError => out.write_str("messages wait in a local socket behind an error or a descriptor that the program has not fetched"),
            Self::Stalled => out.write_str("another process holds up a pipe with unread input, a mapped page or the log"),
            Self::UnfamiliarGlibc => out.write_str("this glibc does not keep its threads or make its calls as expected, so cgc is only an allocator"),
            Self::Disabled => out.write_str(cgc_abi::panel::DISABLED_CAUSE),
            Self::Refused(error) => write!(out, "the kernel refused a request ({error})"),
        }
    }
}

// What the program did that rules out collecting for the rest of its life.
static SHARES_MEMORY: Flag = Flag::new(false);
static HAS_UNRECORDED: Flag = Flag::new(false);
/// Not zero between `cgc disable` and `cgc enable`, which write it from outside. A child inherits it.
pub static DISABLED: Word = Word::new(0);
/// The bounds of the mapping by which a capture last found an aio context.
static LAST_QUEUE: [Word; 2] = [const { Word::new(0) }; 2];

pub extern "C" fn note_unrecorded() {
    HAS_UNRECORDED.set(true);
}

pub extern "C" fn note_clone(flags: i32) {
    if flags & libc::CLONE_THREAD != 0 {
        world::HAS_RAW_THREADS.set(true);
    } else if flags & (libc::CLONE_VM | libc::CLONE_VFORK) == libc::CLONE_VM {
        SHARES_MEMORY.set(true);
    }
}

/// What the wrappers know, and whether the last proxy is back.
pub(super) fn check_recorded() -> Result<(), SkipCause> {
    confinement::look_for_unseen_filter();
    if sandbox::is_active() {
        return Err(SkipCause::Sandbox);
    }
    if DISABLED.get() != 0 {
        return Err(SkipCause::Disabled);
    }
    if SHARES_MEMORY.get() {
        return Err(SkipCause::SharedMemoryChild);
    }
    if HAS_UNRECORDED.get() {
        return Err(SkipCause::Unrecorded);
    }
    if proxy::is_any_stuck() {
        return Err(SkipCause::Stalled);
    }
    Ok(())
}

/// Finds the aio contexts that were set up past our wrappers.
pub fn check_mappings(mappings: &[Mapping], aio_contexts: usize) -> Result<(), SkipCause> {
    let mut queues = mappings.iter().filter(|it| it.backing == Backing::AioRing);
    if let Some(queue) = queues.nth(aio_contexts) {
        let Extent { start, end } = queue.extent;
        LAST_QUEUE[0].set(start.0);
        LAST_QUEUE[1].set(end.0);
        return Err(SkipCause::KernelQueue);
    }
    check_recorded()
}

/// Whether the queue that made the last cycle fail is still mapped.
pub(super) fn last_queue_is_mapped() -> bool {
    let [start, end] = LAST_QUEUE.each_ref().map(Word::get);
    let path = Text::<64>::format(format_args!("/proc/self/map_files/{start:x}-{end:x}"));
    let is_queue = |name| maps::classify(name, true, true) == Backing::AioRing;
    let is_mapped =
        end != 0 && file::read_link(path.as_c_str(), &mut [0; 64]).is_some_and(is_queue);
    LAST_QUEUE[1].set(if is_mapped { end } else { 0 });
    is_mapped
}

#[cfg(test)]
mod tests {
    use super::{Errno, Failure, SkipCause::*};

    #[test]
    fn the_manual_explains_every_cause() {
        let manual = include_str!("../../docs/troubleshooting.md");
        let error = Errno::NO_MEMORY;
        let failures = [
            Failure::Running(7),
            Failure::Uncounted,
            Failure::Refused(error),
        ];
        let others = [
            NoProc,
            KernelQueue,
            Sandbox,
            SharedMemoryChild,
            Unrecorded,
            Swap,
            UnknownPages,
            AlteredHeap,
            SocketError,
            Stalled,
            UnfamiliarGlibc,
            Disabled,
            Refused(error),
        ];
        for cause in failures.map(Threads).into_iter().chain(others) {
            let text = std::format!("{cause}").replace('7', "N");
            let start = text.split([',', '(']).next().unwrap().trim();
            assert!(manual.contains(start), "{start}");
        }
    }
}
