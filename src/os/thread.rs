//! The threads of this process as the kernel sees them, and threads that glibc knows nothing of.

use super::file::{self, File};
use super::sys::Errno;
use super::{futex, memory, process};
use crate::base::Address;
use crate::base::relaxed::Word;
use crate::base::text::{Text, number, words};
use crate::syscall;
use core::arch::asm;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Acquire;

static RAW_THREADS: Word = Word::new(0);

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

/// Whether the kernel made the thread for io_uring. It takes no signal, and runs no code of the program.
pub fn is_io_worker(thread: i32) -> bool {
    const PF_IO_WORKER: usize = 0x10;
    let path = Text::<48>::format(format_args!("/proc/self/task/{thread}/stat"));
    let mut line = [0; 256];
    let len = File::open(path.as_c_str()).and_then(|file| file.read(&mut line));
    let after_name = line[..len.unwrap_or(0)].rsplit(|&byte| byte == b')').next();
    let flags = after_name.and_then(|fields| number(words(fields).nth(6)?, 10));
    flags.is_some_and(|flags| flags & PF_IO_WORKER != 0)
}

/// Whether the kernel still lists the thread, if only as a zombie.
pub fn is_listed(thread: i32) -> bool {
    // SAFETY: signal 0 is never delivered.
    unsafe { syscall!(SYS_tgkill, process::id(), thread, 0) != Err(Errno(libc::ESRCH)) }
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

/// A thread without thread-local storage of its own. It inherits the signal mask.
#[derive(Default)]
pub struct RawThread {
    /// The thread's id, which the kernel clears when the thread ends.
    running: AtomicU32,
    id: core::cell::Cell<i32>,
    has_own_descriptors: bool,
}

impl RawThread {
    /// One that starts with a copy of the table of descriptors if `has_own_descriptors`.
    pub fn new(has_own_descriptors: bool) -> Self {
        Self {
            has_own_descriptors,
            ..Self::default()
        }
    }

    /// Runs `body(argument)` on the stack that ends at `top`.
    ///
    /// # Safety
    /// `self`, the stack and whatever `argument` points at must stay in place until [`Self::join`].
    /// `body` must not use thread-local storage, and all signals must be blocked.
    pub unsafe fn start(
        &self,
        top: Address,
        body: unsafe extern "C" fn(usize),
        argument: usize,
    ) -> bool {
        use libc::*;
        const FLAGS: i32 = CLONE_VM
            | CLONE_FS
            | CLONE_SIGHAND
            | CLONE_THREAD
            | CLONE_SYSVSEM
            | CLONE_PARENT_SETTID
            | CLONE_CHILD_CLEARTID;
        let flags = FLAGS
            | if self.has_own_descriptors {
                0
            } else {
                CLONE_FILES
            };
        RAW_THREADS.add(1);
        let id: isize;
        // SAFETY: the child runs only `body`, on its own stack, and then exits.
        unsafe {
            asm!(
                "syscall",
                "test eax, eax",
                "jnz 2f",
                "xor ebp, ebp",
                "mov rdi, r13",
                "call r12",
                "mov eax, {exit}",
                "xor edi, edi",
                "syscall",
                "2:",
                exit = const SYS_exit,
                inlateout("rax") SYS_clone as isize => id,
                in("rdi") flags as usize, in("rsi") top.0,
                in("rdx") self.running.as_ptr(), in("r10") self.running.as_ptr(),
                in("r12") body, in("r13") argument,
                lateout("rcx") _, lateout("r11") _,
            );
        }
        self.id.set(id.max(0) as i32);
        RAW_THREADS.sub(usize::from(id <= 0));
        id > 0
    }

    /// Waits until the kernel no longer counts the thread, as `unshare` and the next stop would.
    pub fn join(&self) {
        while let id @ 1.. = self.running.load(Acquire) {
            futex::wait_for_exit(&self.running, id);
        }
        RAW_THREADS.sub(usize::from(self.id.get() != 0));
        // Under a debugger the thread stays listed until the debugger has taken note.
        for _ in 0..1000 {
            if self.id.get() == 0 || !is_listed(self.id.get()) {
                break;
            }
            yield_now();
        }
    }
}
