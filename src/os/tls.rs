//! This thread's own words, in initial-exec TLS: two instructions to reach, and no call to
//! `__tls_get_addr`, which may allocate. All start as zero.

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

/// Bytes that the thread may allocate before it next takes the cold path.
pub const BUDGET: Slot<0> = Slot;
/// What the budget was last set to.
pub const GRANTED: Slot<8> = Slot;
/// The address of the thread's cache, or zero.
pub const CACHE: Slot<16> = Slot;
/// Frees made without a cache, or a marker that the thread has given its cache up.
pub const UNCACHED: Slot<24> = Slot;
/// Non-zero while the thread updates the record of epoll data.
pub const IN_EPOLL_RECORD: Slot<32> = Slot;
/// Where the next entry of the cache's list of freed slots goes, and where that list ends.
pub const FREED_NEXT: Slot<40> = Slot;
pub const FREED_END: Slot<48> = Slot;
/// What is added to a budget that was set to zero so that every allocation leaves the fast path.
pub const CAREFUL_BUDGET: Slot<56> = Slot;
/// Describes the thread's signal stack; see `world::signal_stacks`.
pub const SIGNAL_STACK: Slot<120> = Slot;
/// Bytes until the thread's next sample, and the mean that they were drawn with.
pub const SAMPLE_GAP: Slot<64> = Slot;
pub const SAMPLE_MEAN: Slot<72> = Slot;
/// How far down the thread's own stack is known to be readable.
pub const STACK_FLOOR: Slot<80> = Slot;
/// Non-zero while the thread records or looks up an allocation site.
pub const IN_TRACKER: Slot<88> = Slot;
/// While sites are tracked: how many cold paths the thread is in, and a signal that waits for that.
pub const BUSY: Slot<96> = Slot;
pub const PUT_OFF_SIGNAL: Slot<104> = Slot;

/// Ends the current budget, and returns how much was allocated on it.
pub fn take_spent_budget() -> usize {
    let spent = GRANTED.get().wrapping_sub(BUDGET.get());
    GRANTED.set(0);
    CAREFUL_BUDGET.set(0);
    BUDGET.set(0);
    spent
}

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
