//! Running on a stack of our own.

use super::Frame;
use crate::base::{Address, Extent};
use core::arch::naked_asm;

/// What [`on_stack`] leaves on the caller's stack: its callee-saved registers, and the way back.
#[repr(C)]
pub struct SavedRegisters {
    pub registers: [usize; 5],
    frame_pointer: usize,
    return_address: usize,
}

impl SavedRegisters {
    pub fn frame(&self) -> Frame {
        // One before a return address lies in the call, where the rules for unwinding are exact.
        Frame {
            pc: self.return_address - 1,
            sp: Extent::of(self).end.0,
            bp: self.frame_pointer,
        }
    }
}

/// Runs `body` on the stack that ends at `top`. The caller's stack may be tiny, and whatever
/// `body` left on it would later pass for pointers.
///
/// # Safety
/// The stack must be large enough and used by nothing else.
pub unsafe fn on_stack<F: FnMut(&SavedRegisters)>(top: Address, mut body: F) {
    extern "C" fn enter<F: FnMut(&SavedRegisters)>(body: &mut F, caller: &SavedRegisters) {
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
