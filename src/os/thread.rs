//! Futexes, threads that glibc knows nothing of, and running on a stack of our own.

use super::clock::SECOND;
use super::file::{self, File};
use super::relaxed::{U8, Word};
use super::{Address, Errno, memory, process};
use crate::syscall;
use core::arch::{asm, naked_asm};
use core::sync::atomic::{AtomicU32, Ordering::Acquire};

fn futex(word: &AtomicU32, operation: i32, value: u32, nanoseconds: Option<u64>) {
    let timeout = nanoseconds.map(|total| libc::timespec {
        tv_sec: (total / SECOND) as i64,
        tv_nsec: (total % SECOND) as i64,
    });
    let timeout = timeout
        .as_ref()
        .map_or(core::ptr::null(), core::ptr::from_ref);
    // SAFETY: the kernel reads the word and the timeout, and writes nothing.
    let _ = unsafe { syscall!(SYS_futex, word.as_ptr(), operation, value, timeout) };
}

/// Sleeps while `word` holds `expected`. May return early.
pub fn futex_wait(word: &AtomicU32, expected: u32, nanoseconds: Option<u64>) {
    futex(
        word,
        libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG,
        expected,
        nanoseconds,
    );
}

pub fn futex_wake(word: &AtomicU32, sleepers: u32) {
    let sleepers = sleepers.min(i32::MAX as u32);
    futex(
        word,
        libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG,
        sleepers,
        None,
    );
}

static BARE_THREADS: Word = Word::new(0);

/// Whether the process has made no thread, and none of ours is running.
pub fn is_alone() -> bool {
    unsafe extern "C" {
        safe static __libc_single_threaded: U8;
    }
    __libc_single_threaded.get() != 0 && BARE_THREADS.get() == 0
}

pub fn give_way() {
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

/// Whether the kernel still lists the thread, if only as a zombie.
pub fn is_listed(thread: i32) -> bool {
    // SAFETY: signal 0 is never delivered.
    unsafe { syscall!(SYS_tgkill, process::id(), thread, 0) != Err(Errno(libc::ESRCH)) }
}

/// Whether the thread will never run the program's code again.
pub fn has_ended(thread: i32) -> bool {
    let anywhere = Address::of(&raw const thread);
    !is_listed(thread) || memory::copy_as(thread, anywhere, &mut [0]) == Err(Errno(libc::ESRCH))
}

/// A thread without thread-local storage of its own. It inherits the signal mask.
#[derive(Default)]
pub struct BareThread {
    /// The thread's id, which the kernel clears when the thread ends.
    running: AtomicU32,
    id: core::cell::Cell<i32>,
}

impl BareThread {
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
            | CLONE_FILES
            | CLONE_SIGHAND
            | CLONE_THREAD
            | CLONE_SYSVSEM
            | CLONE_PARENT_SETTID
            | CLONE_CHILD_CLEARTID;
        BARE_THREADS.add(1);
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
                in("rdi") FLAGS as usize, in("rsi") top.0,
                in("rdx") self.running.as_ptr(), in("r10") self.running.as_ptr(),
                in("r12") body, in("r13") argument,
                lateout("rcx") _, lateout("r11") _,
            );
        }
        self.id.set(id.max(0) as i32);
        BARE_THREADS.sub(usize::from(id <= 0));
        id > 0
    }

    /// Waits until the kernel no longer counts the thread, as `unshare` and the next stop would.
    pub fn join(&self) {
        while let id @ 1.. = self.running.load(Acquire) {
            // The kernel's wake-up is for a shared futex.
            futex(&self.running, libc::FUTEX_WAIT, id, None);
        }
        BARE_THREADS.sub(usize::from(self.id.get() != 0));
        // Under a debugger the thread stays listed until the debugger has taken note.
        for _ in 0..1000 {
            if self.id.get() == 0 || !is_listed(self.id.get()) {
                break;
            }
            give_way();
        }
    }
}

/// What [`on_stack`] leaves on the caller's stack: its callee-saved registers, and the way back.
#[repr(C)]
pub struct Caller {
    pub registers: [usize; 5],
    pub frame_pointer: usize,
    pub return_address: usize,
}

/// Runs `body` on the stack that ends at `top`. The caller's stack may be tiny, and whatever
/// `body` left on it would later pass for pointers.
///
/// # Safety
/// The stack must be large enough and used by nothing else.
pub unsafe fn on_stack<F: FnMut(&Caller)>(top: Address, mut body: F) {
    extern "C" fn enter<F: FnMut(&Caller)>(body: &mut F, caller: &Caller) {
        body(caller);
    }
    // SAFETY: `enter::<F>` is given an `F`; the rest is the caller's promise.
    unsafe { switch((&raw mut body).cast(), enter::<F> as *const (), top) }
}

#[unsafe(naked)]
unsafe extern "C" fn switch(argument: *mut (), function: *const (), top: Address) {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        "mov rbp, rsp",
        ".cfi_def_cfa rbp, 16",
        ".cfi_offset rbp, -16",
        "push rbx",
        "push r12",
        "push r13",
        "push r14",
        "push r15",
        "mov rax, rsi",
        "mov rsi, rsp",
        "mov rsp, rdx",
        "call rax",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}
