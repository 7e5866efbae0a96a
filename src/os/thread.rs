//! The threads of this process as the kernel sees them, and threads that glibc knows nothing of.

use super::file::{self, File};
use super::signal::Blocked;
use super::sys::Errno;
use super::{fork, futex, memory, process, sandbox};
use crate::arch::linux;
use crate::base::relaxed::{Flag, Word};
use crate::base::text::{Text, number, words};
use crate::base::{Address, Extent, KIB, MICROSECOND};
use crate::syscall;
use core::marker::PhantomData;
use core::mem::{MaybeUninit, offset_of};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Acquire;

static RAW_THREADS: Word = Word::new(0);

/// The last thread that went [into the background](Thread::into_background).
struct Background {
    id: Word,
    /// As in [`Thread`]. The id alone does not tell, since a thread of the program may get it next.
    running: Word,
    process: Word,
    may_be_listed: Flag,
}

static BACKGROUND: Background = Background {
    id: Word::new(0),
    running: Word::new(0),
    process: Word::new(0),
    may_be_listed: Flag::new(false),
};

/// Whether the process has made no thread, and none of ours is running.
pub fn is_alone() -> bool {
    unsafe extern "C" {
        safe fn cgc_is_single_threaded() -> bool;
    }
    // The benchmarks' build has no shim, and a raw thread no control block for it to read.
    cfg!(feature = "preload") && RAW_THREADS.get() == 0 && cgc_is_single_threaded()
}

/// From now on there may be threads that our libc has not heard of.
pub extern "C" fn expect_unannounced() {
    RAW_THREADS.add(1);
}

pub fn yield_now() {
    // SAFETY: no arguments, no effect on memory.
    let _ = unsafe { syscall!(SYS_sched_yield) };
}

/// The kernel's count of this process's threads, which takes no descriptor to read.
pub fn count() -> Option<usize> {
    let links = file::identify_path(c"/proc/self/task").ok()?.links;
    (links as usize)
        .checked_sub(2)
        .filter(|&threads| threads > 0)
}

pub fn for_each_in_proc(mut visit: impl FnMut(i32)) -> Result<(), Errno> {
    File::open(c"/proc/self/task")?.for_each_number(|thread| visit(thread as i32))
}

/// The start of one of the thread's files in /proc.
pub fn read_in_proc<'a>(thread: i32, name: &str, into: &'a mut [u8]) -> Option<&'a [u8]> {
    let path = Text::<48>::format(format_args!("/proc/self/task/{thread}/{name}"));
    let len = File::open(path.as_c_str()).ok()?.read(into).ok()?;
    Some(&into[..len])
}

/// Whether the kernel made the thread for io_uring. It takes no signal, and runs no code of the program.
pub fn is_io_worker(thread: i32) -> bool {
    const PF_IO_WORKER: usize = 0x10;
    let mut line = [0; 256];
    let line = read_in_proc(thread, "stat", &mut line);
    let after_name = line.and_then(|it| it.rsplit(|&byte| byte == b')').next());
    let flags = after_name.and_then(|fields| number(words(fields).nth(6)?, 10));
    flags.is_some_and(|flags| flags & PF_IO_WORKER != 0)
}

/// Whether the kernel still lists the thread, if only as a zombie.
pub fn is_listed(thread: i32) -> bool {
    // SAFETY: signal 0 is never delivered.
    unsafe { syscall!(SYS_tgkill, process::id(), thread, 0) != Err(Errno(libc::ESRCH)) }
}

/// The thread that runs in the background. A forked child has none.
pub fn background() -> Option<i32> {
    let id = BACKGROUND.id.get() as u32;
    let running = Address(BACKGROUND.running.get());
    // SAFETY: where there is an id there is a stack, which is never unmapped.
    let is_running =
        id != 0 && unsafe { AtomicU32::from_ptr(running.as_ptr()) }.load(Acquire) == id;
    (is_running && BACKGROUND.process.get() == fork::owner() && is_listed(id as i32))
        .then_some(id as i32)
}

/// The kernel counts such a thread a little longer than it runs, which `unshare` would mind.
pub fn await_background_unlisted() {
    if !BACKGROUND.may_be_listed.get() || sandbox::is_active() || !fork::owns_memory() {
        return;
    }
    let id = BACKGROUND.id.get() as i32;
    // One that stays alive is the program's, or our next.
    for _ in (0..10_000).take_while(|&waits| is_listed(id) && (waits < 10 || has_ended(id))) {
        futex::wait(&AtomicU32::new(0), 0, Some(100 * MICROSECOND));
    }
    BACKGROUND.may_be_listed.set(background().is_some());
}

/// Whether the thread will never run the program's code again.
pub fn has_ended(thread: i32) -> bool {
    let anywhere = Address::of(&raw const thread);
    !is_listed(thread)
        || match memory::copy_through(thread, anywhere, &mut [0]) {
            Err(error) if error.is_refusal() => has_lost_its_program(thread),
            outcome => outcome == Err(Errno(libc::ESRCH)),
        }
}

/// The link to the program stays in /proc when a thread ends, but leads nowhere.
fn has_lost_its_program(thread: i32) -> bool {
    let path = |name| Text::<48>::format(format_args!("/proc/self/task/{thread}/{name}"));
    file::identify_path(path("stat").as_c_str()).is_ok()
        && file::link_is_gone(path("exe").as_c_str())
}

/// Those of [`spawn`], which adds `CLONE_FILES` for [`Descriptors::Shared`].
pub const CLONE_FLAGS: i32 = {
    use libc::*;
    let sharing = CLONE_VM | CLONE_FS | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM;
    sharing | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID
};

/// Which table of descriptors a thread starts with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Descriptors {
    Shared,
    Copied,
}

/// A thread of ours, which will yield an `R`. All that it needs lies at the top of its stack, so
/// the handle can be moved and kept. A forked child has no copy of the thread, and must not join it.
#[must_use]
pub struct Thread<R = ()> {
    id: i32,
    /// The id again, which the kernel clears when the thread ends.
    running: Address,
    result: Address,
    yields: PhantomData<R>,
}

/// Runs `body` in a thread that glibc knows nothing of, or returns `None` if there can be none.
///
/// # Safety
/// `stack` must be writable and large enough. Until the thread is joined, the stack is the thread's
/// alone and whatever `body` borrows must last. `body` must not use thread-local storage, since it
/// has none of its own.
pub unsafe fn spawn<F: FnOnce() -> R, R>(
    stack: Extent,
    descriptors: Descriptors,
    body: F,
) -> Option<Thread<R>> {
    use libc::*;
    struct Packet<F, R> {
        body: F,
        result: MaybeUninit<R>,
        running: AtomicU32,
    }
    unsafe extern "C" fn enter<F: FnOnce() -> R, R>(top: Address) {
        let packet = top.as_ptr::<Packet<F, R>>();
        // SAFETY: these two fields are this thread's until it ends, and the body is taken once.
        unsafe { (*packet).result = MaybeUninit::new((&raw const (*packet).body).read()()) }
    }
    const { assert!(size_of::<Packet<F, R>>() <= 32 * KIB && align_of::<Packet<F, R>>() <= 16) };
    if sandbox::refuses::<SYS_clone>() {
        return None;
    }
    let files = if descriptors == Descriptors::Shared {
        CLONE_FILES
    } else {
        0
    };
    let flags = CLONE_FLAGS | files;
    let top = (stack.end - size_of::<Packet<F, R>>()).align_down(16);
    let running = top + offset_of!(Packet<F, R>, running);
    let packet = top.as_ptr::<Packet<F, R>>();
    RAW_THREADS.add(1);
    // The thread inherits the mask, and must take none of the program's signals.
    let _blocked = Blocked::all();
    // SAFETY: the caller's promise. Without a thread the body is still ours to drop.
    unsafe {
        packet.write(Packet {
            body,
            result: MaybeUninit::uninit(),
            running: AtomicU32::new(0),
        });
        let id = linux::clone(flags, top, running.as_ptr(), enter::<F, R>) as i32;
        if id <= 0 {
            RAW_THREADS.sub(1);
            packet.drop_in_place();
        }
        let result = top + offset_of!(Packet<F, R>, result);
        (id > 0).then_some(Thread {
            id,
            running,
            result,
            yields: PhantomData,
        })
    }
}

impl<R> Thread<R> {
    /// Waits until the kernel no longer counts the thread, as `unshare` and the next stop would.
    pub fn join(self) -> R {
        // SAFETY: the stack lasts until now.
        let running = unsafe { AtomicU32::from_ptr(self.running.as_ptr()) };
        while let id @ 1.. = running.load(Acquire) {
            futex::wait_for_exit(running, id);
        }
        RAW_THREADS.sub(1);
        // Under a debugger the thread stays listed until the debugger has taken note.
        for _ in (0..1000).take_while(|_| is_listed(self.id)) {
            yield_now();
        }
        // SAFETY: the thread wrote it before it ended.
        unsafe { self.result.as_ptr::<R>().read() }
    }

    /// Lets it run on beside the program, which still counts as alone. It must take no lock that the
    /// program's threads take, and no stop waits for it. There can be one at a time, and its
    /// stack must never be unmapped.
    pub fn into_background(self) {
        RAW_THREADS.sub(1);
        BACKGROUND.running.set(self.running.0);
        BACKGROUND.process.set(fork::owner());
        BACKGROUND.id.set(self.id as usize);
        BACKGROUND.may_be_listed.set(true);
    }

    pub fn without_result(self) -> Thread {
        Thread {
            id: self.id,
            running: self.running,
            result: self.result,
            yields: PhantomData,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use core::sync::atomic::Ordering::Release;

    #[test]
    fn a_thread_outlives_the_call_that_starts_it() {
        static MAY_END: AtomicU32 = AtomicU32::new(0);
        fn start(stack: Extent, words: [usize; 3]) -> Thread<usize> {
            let body = move || {
                while MAY_END.load(Acquire) == 0 {
                    yield_now();
                }
                words.iter().sum()
            };
            // SAFETY: the stack outlives the join, and the body borrows nothing.
            unsafe { spawn(stack, Descriptors::Shared, body) }.unwrap()
        }
        let mut stack = std::vec![0_u8; 64 * KIB];
        let thread = start(
            Extent::new(Address::of(stack.as_mut_ptr()), stack.len()),
            [1, 2, 3],
        );
        assert!(!has_ended(thread.id));
        MAY_END.store(1, Release);
        assert_eq!(thread.join(), 6);
    }
}
