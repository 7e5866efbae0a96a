//! The registers of a running or an interrupted function.

use crate::base::{Address, Extent, WORD};
use core::arch::asm;
use core::mem::offset_of;

/// What a leaf function may use below the stack pointer.
pub const RED_ZONE: usize = 128;

/// The registers from which a function's caller can be found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub pc: usize,
    pub sp: usize,
    pub bp: usize,
}

impl Frame {
    /// The frame of the calling function, good until that function returns.
    #[inline(always)]
    pub fn current() -> Self {
        let (pc, sp, bp);
        // SAFETY: only copies registers. `bp` is read first, since an output may be given rbp.
        unsafe {
            asm!("mov {bp}, rbp", "mov {sp}, rsp", "lea {pc}, [rip - 7]",
                bp = out(reg) bp, sp = out(reg) sp, pc = out(reg) pc,
                options(nomem, nostack, preserves_flags));
        }
        Self { pc, sp, bp }
    }
}

/// The registers that the kernel saved for an interrupted thread.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Context(pub Address);

impl Context {
    const GENERAL_AT: usize = offset_of!(libc::ucontext_t, uc_mcontext);
    const VECTORS_AT: usize = Self::GENERAL_AT + offset_of!(libc::mcontext_t, fpregs);

    fn place_of(self, register: i32) -> Address {
        self.0 + Self::GENERAL_AT + register as usize * WORD
    }

    /// The interrupted frame, where `read` gives the word at an address.
    #[inline]
    pub fn frame_by(self, mut read: impl FnMut(Address) -> Option<usize>) -> Option<Frame> {
        Some(Frame {
            pc: read(self.place_of(libc::REG_RIP))?,
            sp: read(self.place_of(libc::REG_RSP))?,
            bp: read(self.place_of(libc::REG_RBP))?,
        })
    }

    /// # Safety
    /// The thread must still be in its handler.
    pub unsafe fn frame(self) -> Frame {
        // SAFETY: the caller's promise.
        self.frame_by(|at| Some(unsafe { at.load() }))
            .unwrap_or_default()
    }

    /// Whether the thread has just made a system call, or is about to repeat one.
    ///
    /// # Safety
    /// The thread must still be in its handler.
    pub unsafe fn is_in_system_call(self) -> bool {
        // SAFETY: the caller's promise.
        let [pc, after_call]: [usize; 2] =
            [libc::REG_RIP, libc::REG_RCX].map(|it| unsafe { self.place_of(it).load() });
        // `syscall` leaves the address of the next instruction in rcx.
        matches!(after_call.wrapping_sub(pc), 0 | 2)
    }

    /// The signals that the thread blocked.
    ///
    /// # Safety
    /// The thread must still be in its handler.
    pub unsafe fn mask(self) -> u64 {
        // SAFETY: the caller's promise.
        unsafe { (self.0 + offset_of!(libc::ucontext_t, uc_sigmask)).load() }
    }

    /// The general registers with the alternate stack, and the vector registers.
    ///
    /// # Safety
    /// The thread must still be in its handler.
    pub unsafe fn extents(self) -> [Extent; 2] {
        const LEGACY_BYTES: usize = 512;
        const MAGIC_AT: usize = 464;
        const EXTENDED_MAGIC: u32 = 0x4650_5853;
        let general = Extent::new(self.0, Self::VECTORS_AT);
        // SAFETY: the caller's promise; the kernel records the size of the area behind its magic.
        unsafe {
            let vectors: Address = (self.0 + Self::VECTORS_AT).load();
            if vectors.is_null() {
                return [general, Extent::EMPTY];
            }
            let [magic, size]: [u32; 2] = (vectors + MAGIC_AT).load();
            let size = if magic == EXTENDED_MAGIC {
                size as usize
            } else {
                LEGACY_BYTES
            };
            [general, Extent::new(vectors, size)]
        }
    }
}
