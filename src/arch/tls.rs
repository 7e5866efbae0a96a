//! Words in initial-exec TLS: two instructions to reach, and no call to `__tls_get_addr`, which may
//! allocate.

use crate::base::Address;
use core::arch::{asm, global_asm};

global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    ".balign 8",
    ".globl cgc_thread_words",
    ".hidden cgc_thread_words",
    ".type cgc_thread_words,@object",
    "cgc_thread_words: .zero 128",
    ".size cgc_thread_words,128",
    ".popsection",
);

/// The thread-local word at byte `OFFSET`.
#[derive(Clone, Copy)]
pub struct Slot<const OFFSET: usize>;

#[inline(always)]
fn base() -> usize {
    let offset;
    // SAFETY: reads a constant that the loader wrote.
    unsafe {
        asm!(
            "mov {}, qword ptr [rip + cgc_thread_words@GOTTPOFF]",
            out(reg) offset,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    offset
}

impl<const OFFSET: usize> Slot<OFFSET> {
    #[inline(always)]
    pub fn get(self) -> usize {
        let value;
        // SAFETY: the word lies in this thread's copy of `cgc_thread_words`.
        unsafe {
            asm!(
                "mov {}, qword ptr fs:[{} + {}]",
                lateout(reg) value, in(reg) base(), const OFFSET,
                options(pure, readonly, nostack, preserves_flags),
            );
        }
        value
    }

    #[inline(always)]
    pub fn set(self, value: usize) {
        // SAFETY: as in `get`.
        unsafe {
            asm!(
                "mov qword ptr fs:[{} + {}], {}",
                in(reg) base(), const OFFSET, in(reg) value,
                options(nostack, preserves_flags),
            );
        }
    }

    /// Where the word lies for the thread with this control block.
    pub fn address_in(self, control_block: Address) -> Address {
        Address(control_block.0.wrapping_add(base()) + OFFSET)
    }

    /// Subtracts `amount` and tells whether the word, taken as signed, is still above zero.
    #[inline(always)]
    pub fn spend(self, amount: usize) -> bool {
        // SAFETY: as in `get`.
        unsafe {
            asm!(
                "sub qword ptr fs:[{} + {}], {}",
                "jle {}",
                in(reg) base(), const OFFSET, in(reg) amount,
                label { return false },
                options(nostack),
            );
        }
        true
    }
}

/// The thread pointer: the address of glibc's control block for this thread.
pub fn control_block() -> Address {
    let address;
    // SAFETY: the ABI puts the block's own address in its first word.
    unsafe { asm!("mov {}, qword ptr fs:[0]", out(reg) address, options(nostack, readonly)) };
    Address(address)
}
