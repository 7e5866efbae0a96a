//! Leaving no stale pointer behind.
//!
//! One dead word can hold a whole leaked queue. The cold paths spill heap addresses into their
//! frames, and a later frame of the program that it does not fill, such as a line buffer, would
//! show them to every collection. So those frames are wiped on the way out.

use crate::base::{Address, KIB};
use core::arch::naked_asm;

/// As deep as the cold paths go with a heap address in hand.
const WIPED_BYTES: usize = KIB;

pub type ColdPath<A, B, C, D> = extern "C" fn(A, B, C, D) -> Address;

/// Calls `path` with the four words before it, and wipes the stack and registers that it used.
#[inline(always)]
pub fn call<A, B, C, D>(a: A, b: B, c: C, d: D, path: ColdPath<A, B, C, D>) -> Address {
    const { assert!(size_of::<(A, B, C, D)>() <= 32) };
    type Caller<A, B, C, D> = extern "C" fn(A, B, C, D, ColdPath<A, B, C, D>) -> Address;
    // SAFETY: each argument travels in a register of its own, which the trampoline leaves alone.
    let call =
        unsafe { core::mem::transmute::<unsafe extern "C" fn(), Caller<A, B, C, D>>(trampoline) };
    call(a, b, c, d, path)
}

#[unsafe(naked)]
unsafe extern "C" fn trampoline() {
    naked_asm!(
        ".cfi_startproc",
        "push 0",
        ".cfi_adjust_cfa_offset 8",
        "call r8",
        "sub rsp, {bytes}",
        ".cfi_adjust_cfa_offset {bytes}",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "xorps xmm\\number, xmm\\number",
        ".endr",
        "mov ecx, {bytes}",
        "2:",
        ".irp offset, 16, 32, 48, 64, 80, 96, 112, 128",
        "movups [rsp + rcx - \\offset], xmm0",
        ".endr",
        "sub ecx, 128",
        "jnz 2b",
        ".irp register, edx, esi, edi, r8d, r9d, r10d, r11d",
        "xor \\register, \\register",
        ".endr",
        "add rsp, {bytes} + 8",
        ".cfi_def_cfa_offset 8",
        "ret",
        ".cfi_endproc",
        bytes = const WIPED_BYTES,
    )
}
