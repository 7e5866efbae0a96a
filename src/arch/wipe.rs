//! Calls that wipe, or keep, the registers and the stack that they used.

use crate::base::{Address, KIB, WORD};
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

/// Calls `path` with the two words before it, and leaves the vector registers as they were.
#[inline(always)]
pub fn keeping_vectors<A, B>(a: A, b: B, path: extern "C" fn(A, B) -> Address) -> Address {
    const { assert!(size_of::<A>() == WORD && size_of::<B>() == WORD) };
    save_and_call(a, b, path)
}

#[unsafe(naked)]
extern "C" fn save_and_call<A, B>(a: A, b: B, path: extern "C" fn(A, B) -> Address) -> Address {
    naked_asm!(
        ".cfi_startproc",
        "sub rsp, 264",
        ".cfi_adjust_cfa_offset 264",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movups [rsp + 16 * \\number], xmm\\number",
        ".endr",
        "call rdx",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movups xmm\\number, [rsp + 16 * \\number]",
        "and qword ptr [rsp + 16 * \\number], 0",
        "and qword ptr [rsp + 16 * \\number + 8], 0",
        ".endr",
        "add rsp, 264",
        ".cfi_def_cfa_offset 8",
        "ret",
        ".cfi_endproc",
    )
}
