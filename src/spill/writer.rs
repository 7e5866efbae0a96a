//! Where a file is written: out of the program's sight, so that it can neither miss a descriptor nor
//! close ours. Unlike a proxy the writer is never left behind: a busy disk can take seconds, and
//! memory would grow meanwhile.

use super::refusal::Refusal;
use crate::base::KIB;
use crate::base::relaxed::Word;
use crate::os::clock::{self, MILLISECOND};
use crate::os::region::Region;
use crate::os::thread::{self, Descriptors};
use crate::os::{Errno, futex, process, proxy};
use crate::stats::SpillRound;
use crate::world::Pause;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const STACK_BYTES: usize = 128 * KIB;
/// Closing a file may wait for a file system that a stopped thread serves.
const LONGEST_PAUSE: u64 = 200 * MILLISECOND;

static STACK: Region = Region::new();
static HAS_DROPPED_COPIES: AtomicU32 = AtomicU32::new(0);
/// The process in which the thread is at work. A child of `_Fork` or `clone` has no copy of it.
static AT_WORK_IN: Word = Word::new(0);

/// Whether the holder of the collector's lock waits for the disk, and for nothing of the program's.
pub fn is_at_work() -> bool {
    AT_WORK_IN.get() != 0 && AT_WORK_IN.get() == process::id() as usize
}

/// Runs `work`, unless that takes a thread and `stop` fails.
///
/// The thread starts with copies of the program's descriptors. Until it has closed them, the
/// program's own `close` would end no connection, free no port and leave no epoll set. So the world
/// is stopped for that long.
pub fn run<'a, F: Fn() -> Result<R, Refusal>, R>(
    work: F,
    stop: impl FnOnce() -> Option<Pause<'a>>,
    spill: &mut SpillRound,
) -> Option<Result<R, Refusal>> {
    if thread::is_alone() {
        match work() {
            Err(Refusal::NoFlags(Errno(libc::EMFILE))) => {}
            outcome => return Some(outcome),
        }
    }
    if let Err(error) = STACK.reserve(STACK_BYTES) {
        return Some(Err(error.into()));
    }
    let pause = stop()?;
    if proxy::are_copies_forbidden() {
        return Some(Err(Refusal::Notified));
    }
    HAS_DROPPED_COPIES.store(0, Relaxed);
    let serve = || {
        proxy::drop_copies();
        HAS_DROPPED_COPIES.store(1, Release);
        futex::wake(&HAS_DROPPED_COPIES, 1);
        work()
    };
    // SAFETY: the collector's lock makes the stack ours, and the thread is joined here.
    let thread = unsafe { thread::spawn(STACK.extent(), Descriptors::Copied, serve) };
    let deadline = clock::now() + LONGEST_PAUSE;
    while thread.is_some() && HAS_DROPPED_COPIES.load(Acquire) == 0 && clock::now() < deadline {
        futex::wait(&HAS_DROPPED_COPIES, 0, Some(LONGEST_PAUSE));
    }
    spill.note_pause(pause.length());
    drop(pause);
    let Some(thread) = thread else {
        return Some(Err(Errno(libc::EAGAIN).into()));
    };
    AT_WORK_IN.set(process::id() as usize);
    let outcome = thread.join();
    AT_WORK_IN.set(0);
    Some(outcome)
}
