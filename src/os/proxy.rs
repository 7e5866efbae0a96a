//! Proxies: work that may wait on another process, done by a thread that can be left behind.
//!
//! Invariant: a proxy that was left behind touches nothing that anyone else uses. Its job is a
//! copy on its own stack, it makes no further step once told, and its runner starts no other until it
//! has ended. One that uses descriptors first takes a table of its own, so that it neither takes a
//! number from the program nor keeps the program's other files open. Before Linux 5.9 it gets one
//! only if the program's is full, and then with all of those files.

use super::clock::{self, SECOND};
use super::region::Region;
use super::sys::Errno;
use super::thread::{self, Descriptors, Thread, yield_now};
use super::{Lock, confinement, file, futex, glibc, process, sandbox};
use crate::base::KIB;
use crate::base::relaxed::{Flag, Word};
use crate::syscall;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};

/// A proxy made no step for a second, or one that was left behind has yet to end.
pub const STUCK: Errno = Errno(libc::ETIME);
const STACK_BYTES: usize = 128 * KIB;

pub struct Progress {
    steps: Word,
    left_behind: Flag,
    /// The thread started with a copy of the program's table of descriptors.
    has_copied_table: Flag,
    done: AtomicU32,
}

/// Runs one proxy at a time. Only the holder of the collector's lock uses one.
pub struct Runner {
    progress: Progress,
    stack: Region,
    /// The thread that was left behind, and its process.
    stuck: Lock<Option<(Thread, i32)>>,
}

pub static FOR_ROOTS: Runner = Runner::new();
pub static FOR_LOG: Runner = Runner::new();

/// Whether a proxy that was left behind has yet to end. Its thread could not be stopped.
pub fn is_any_stuck() -> bool {
    FOR_ROOTS.is_stuck() || FOR_LOG.is_stuck()
}

static COPIES_ARE_FORBIDDEN: AtomicBool = AtomicBool::new(false);
/// The id of the process while a proxy has copies of its descriptors to close, or zero.
static CLOSING: AtomicI32 = AtomicI32::new(0);

/// For a program that uses `mq_notify`. Any thread that closes a descriptor of a queue cancels
/// the notification, and a new table cannot be had without copies of the low descriptors.
pub fn forbid_copies() {
    COPIES_ARE_FORBIDDEN.store(true, SeqCst);
    while let closer @ 1.. = CLOSING.load(SeqCst)
        && closer == process::id()
    {
        yield_now();
    }
}

pub fn are_copies_forbidden() -> bool {
    COPIES_ARE_FORBIDDEN.load(SeqCst)
}

impl Progress {
    /// Counts a step, and tells whether anyone still waits for the work.
    pub fn goes_on(&self) -> bool {
        self.steps.add(1);
        !self.left_behind.get()
    }

    /// Gives the calling proxy a table of descriptors of its own, with room for a pipe beside
    /// `kept`, which is sorted.
    pub fn keep_only(&self, kept: &[i32]) -> Result<(), Errno> {
        if self.has_copied_table.get() {
            make_room(kept);
            Ok(())
        } else {
            leave_table(kept)
        }
    }

    /// A wait counts for no more than was asked, since time also passes while the whole process is suspended.
    fn wait(&self) -> Result<(), Errno> {
        const WAIT: u64 = SECOND / 20;
        let (mut steps, mut idle) = (self.steps.get(), 0);
        while self.done.load(Acquire) == 0 {
            if idle >= SECOND {
                self.left_behind.set(true);
                return Err(STUCK);
            }
            let started = clock::now();
            futex::wait(&self.done, 0, Some(WAIT));
            let waited = (clock::now() - started).min(WAIT);
            let before = core::mem::replace(&mut steps, self.steps.get());
            idle = if before == steps { idle + waited } else { 0 };
        }
        Ok(())
    }
}

/// Gives a thread of ours a table of descriptors of its own, with only `kept`, which is sorted.
pub fn leave_table(kept: &[i32]) -> Result<(), Errno> {
    if !can_close_range() {
        return Err(Errno(libc::ENOSYS));
    }
    CLOSING.store(process::id(), SeqCst);
    let outcome = (!COPIES_ARE_FORBIDDEN.load(SeqCst)).then(|| close_all_but(kept));
    CLOSING.store(0, SeqCst);
    outcome.unwrap_or(Err(Errno(libc::EBUSY)))
}

/// Closes the copies that the calling thread has of the program's descriptors. Its table must be
/// its own.
pub fn drop_copies() {
    if !can_close_range() || close_all_but(&[]).is_err() {
        make_room(&[]);
        let _ = file::File::open(c"/proc/thread-self/fd").and_then(|list| {
            list.for_each_number(|descriptor| {
                if descriptor as i32 != list.descriptor() {
                    drop(file::File::own(descriptor as i32));
                }
            })
        });
    }
}

fn make_room(kept: &[i32]) {
    let others = (0..).filter(|descriptor| !kept.contains(descriptor));
    others.take(2).map(file::File::own).for_each(drop);
}

impl Runner {
    const fn new() -> Self {
        Self {
            progress: Progress {
                steps: Word::new(0),
                left_behind: Flag::new(false),
                has_copied_table: Flag::new(false),
                done: AtomicU32::new(0),
            },
            stack: Region::new(),
            stuck: Lock::new(None),
        }
    }

    fn is_stuck(&self) -> bool {
        let mut stuck = self.stuck.lock();
        // A forked child has no copy of the thread.
        stuck.take_if(|(_, process)| *process != process::id());
        if let Some((thread, _)) = stuck.take_if(|_| self.progress.done.load(Acquire) != 0) {
            thread.join();
        }
        stuck.is_some()
    }

    /// Runs `work` on another thread, or returns `None` if there can be none. `work` may use no
    /// thread-local storage, and no handler of the program's may run meanwhile.
    pub fn run<J: Copy + 'static, R: Copy>(
        &'static self,
        job: J,
        work: fn(&J, &Progress) -> R,
    ) -> Result<Option<R>, Errno> {
        if self.is_stuck() {
            return Err(STUCK);
        }
        if sandbox::is_active() || self.stack.reserve(STACK_BYTES).is_err() {
            return Ok(None);
        }
        let progress = &self.progress;
        progress.left_behind.set(false);
        progress.done.store(0, Relaxed);
        // Copying a whole table is slow, and closing the copy flushes its files: a last resort.
        let must_copy = !COPIES_ARE_FORBIDDEN.load(SeqCst)
            && !can_close_range()
            && file::pipe().err() == Some(Errno(libc::EMFILE));
        progress.has_copied_table.set(must_copy);
        let descriptors = if must_copy {
            Descriptors::Copied
        } else {
            Descriptors::Shared
        };
        let proxy = move || {
            let result = work(&job, progress);
            progress.done.store(1, Release);
            futex::wake(&progress.done, 1);
            result
        };
        // SAFETY: no proxy is running, so the stack is ours. It and all that is borrowed are static.
        let Some(thread) = (unsafe { thread::spawn(self.stack.extent(), descriptors, proxy) })
        else {
            return Ok(None);
        };
        if let Err(error) = progress.wait() {
            *self.stuck.lock() = Some((thread.without_result(), process::id()));
            return Err(error);
        }
        Ok(Some(thread.join()))
    }

    /// As [`Self::run`], for `work` that opens files and needs none of the program's.
    pub fn run_with_own_files<J: Copy + 'static, R: Copy + 'static>(
        &'static self,
        job: J,
        work: fn(&J, &Progress) -> R,
    ) -> Result<Option<R>, Errno> {
        let outcome = self.run((job, work), |(job, work), progress| {
            progress.keep_only(&[]).ok().map(|()| work(job, progress))
        });
        outcome.map(Option::flatten)
    }
}

/// The filter of a systemd before 247 kills for the call, even where the kernel lacks it. Such a
/// systemd comes with an old glibc.
pub fn can_close_range() -> bool {
    // SAFETY: no descriptor has this number.
    let exists = || unsafe { syscall!(SYS_close_range, u32::MAX, u32::MAX, 0) }.is_ok();
    (confinement::may_ask_residency() || !glibc::is_before_2_34()) && exists()
}

/// Leaves the program's table for one with only `kept`.
fn close_all_but(kept: &[i32]) -> Result<(), Errno> {
    let beyond = kept.last().map_or(0, |last| last + 1);
    // SAFETY: descriptors are closed only in the new table, which leaves the program's files and
    // their locks as they are.
    unsafe {
        syscall!(SYS_close_range, beyond, u32::MAX, libc::CLOSE_RANGE_UNSHARE)?;
        let mut next = 0;
        for &descriptor in kept {
            if next < descriptor {
                syscall!(SYS_close_range, next, descriptor - 1, 0)?;
            }
            next = descriptor + 1;
        }
    }
    Ok(())
}
