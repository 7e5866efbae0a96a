//! The registers of a thread that `ptrace` has stopped, by what they mean.

use anyhow::Result;
use nix::errno::Errno;
use nix::libc::{self, user_regs_struct};
use nix::sys::ptrace;
use nix::unistd::Pid;

const NT_X86_XSTATE: usize = 0x202;
const SYS_IO_PGETEVENTS: i64 = 333;
const SYSCALL_BYTES: u64 = 2;
const RED_ZONE: u64 = 128;
const DIRECTION_FLAG: u64 = 1 << 10;
/// What `fxsave` writes, and `xsave` starts with.
pub(super) const LEGACY_BYTES: usize = 512;
/// More than any processor's `xsave` writes.
const MOST_VECTOR_BYTES: usize = 32 << 10;

#[derive(Clone, Copy)]
pub struct Registers(pub(super) user_regs_struct);

impl Registers {
    pub fn read(thread: Pid) -> Result<Self> {
        Ok(Self(ptrace::getregs(thread)?))
    }

    /// As a core file stores them.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..size_of::<user_regs_struct>())?;
        // SAFETY: there are enough bytes, and the structure is all integers.
        Some(Self(unsafe {
            std::ptr::read_unaligned(bytes.as_ptr().cast())
        }))
    }

    /// Where the part of the stack that is in use begins. glibc keeps nothing in the red zone
    /// during a system call, while earlier calls have left much there.
    pub fn stack_start(&self) -> u64 {
        let below = if self.is_in_call() { 0 } else { RED_ZONE };
        self.0.rsp.saturating_sub(below)
    }

    /// Those that the program may read again. In a system call, it has given up what a C function may change.
    pub fn live_words(&self) -> Vec<u64> {
        let all = &self.0;
        let mut words = vec![
            all.rsp, all.rbx, all.rbp, all.r12, all.r13, all.r14, all.r15,
        ];
        if !self.is_in_call() {
            words.extend([all.rax, all.rcx, all.rdx, all.rsi, all.rdi]);
            words.extend([all.r8, all.r9, all.r10, all.r11]);
        }
        words
    }

    pub fn write(self, thread: Pid) -> Result<()> {
        Ok(ptrace::setregs(thread, self.0)?)
    }

    /// The address of the thread's control block.
    pub fn thread_pointer(&self) -> u64 {
        self.0.fs_base
    }

    /// The number of the system call that the thread is in, or a negative one.
    pub fn call_number(&self) -> i64 {
        self.0.orig_rax as i64
    }

    pub fn call_result(&self) -> i64 {
        self.0.rax as i64
    }

    /// Whether it entered the kernel by the usual instruction, and will return right after that.
    pub fn is_in_call(&self) -> bool {
        self.call_number() >= 0 && self.0.rcx == self.0.rip
    }

    /// Whether the call may have set a signal mask for as long as it lasts.
    pub fn call_sets_mask(&self) -> bool {
        0 != match self.call_number() {
            libc::SYS_rt_sigsuspend => self.0.rdi,
            libc::SYS_ppoll => self.0.r10,
            libc::SYS_epoll_pwait => self.0.r8,
            libc::SYS_pselect6 | SYS_IO_PGETEVENTS => self.0.r9,
            _ => 0,
        }
    }

    pub fn failing_with(self, error: i64) -> Self {
        let rax = -error as u64;
        Self(user_regs_struct { rax, ..self.0 })
    }

    /// About to make the same call again.
    pub fn repeating_call(self) -> Self {
        let (rax, rip) = (self.0.orig_rax, self.0.rip - SYSCALL_BYTES);
        Self(user_regs_struct { rax, rip, ..self.0 })
    }

    /// At the start of a C function, on a stack that ends at `stack_top`.
    pub fn entering(self, function: u64, stack_top: u64, arguments: [u64; 2]) -> Self {
        Self(user_regs_struct {
            rip: function,
            rsp: stack_top - size_of::<u64>() as u64,
            rdi: arguments[0],
            rsi: arguments[1],
            eflags: self.0.eflags & !DIRECTION_FLAG,
            // Or the kernel would restart the call.
            orig_rax: u64::MAX,
            ..self.0
        })
    }
}

/// In the form that [`super::Frame`] takes.
pub fn vector_registers(thread: Pid) -> Result<Vec<u8>> {
    let mut bytes = vec![0; MOST_VECTOR_BYTES];
    let mut room = libc::iovec {
        iov_base: bytes.as_mut_ptr().cast(),
        iov_len: bytes.len(),
    };
    let thread = thread.as_raw();
    // SAFETY: `room` describes `bytes`, which is also longer than the legacy area.
    Errno::result(unsafe {
        if is_x86_feature_detected!("xsave") {
            libc::ptrace(libc::PTRACE_GETREGSET, thread, NT_X86_XSTATE, &raw mut room)
        } else {
            room.iov_len = LEGACY_BYTES;
            libc::ptrace(libc::PTRACE_GETFPREGS, thread, 0_usize, room.iov_base)
        }
    })?;
    bytes.truncate(room.iov_len);
    Ok(bytes)
}
