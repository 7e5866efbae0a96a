//! How Linux is called on this processor.

use crate::base::Address;
use core::arch::asm;

/// What a seccomp filter is told the processor is.
pub const AUDIT_ARCH: u32 = 0xC000_003E;
pub const LOADER_NAME: &[u8] = b"ld-linux-x86-64.so.2";

/// # Safety
/// The arguments must be valid for call `number`, and its effect must not break Rust's rules.
#[inline(always)]
pub unsafe fn system_call(number: i64, arguments: [usize; 6]) -> isize {
    let result;
    // SAFETY: this is the kernel's calling convention; the rest is the caller's promise.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2],
            in("r10") arguments[3], in("r8") arguments[4], in("r9") arguments[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

/// Calls `clone`, and returns its result. The new thread runs `body(top)` on the stack that ends at
/// `top`, and exits. `id` is where the flags may ask to have its id set and cleared.
///
/// # Safety
/// The stack must be aligned and the thread's alone, and `body` must be sound to run there.
#[inline]
pub unsafe fn clone(
    flags: i32,
    top: Address,
    id: *mut u32,
    body: unsafe extern "C" fn(Address),
) -> isize {
    let result;
    // SAFETY: the child runs only `body`, on its own stack, and then exits.
    unsafe {
        asm!(
            "syscall",
            "test eax, eax",
            "jnz 2f",
            "xor ebp, ebp",
            "mov rdi, rsp",
            "call r12",
            "mov eax, {exit}",
            "xor edi, edi",
            "syscall",
            "2:",
            exit = const libc::SYS_exit,
            inlateout("rax") libc::SYS_clone as isize => result,
            in("rdi") flags as usize, in("rsi") top.0, in("rdx") id, in("r10") id, in("r12") body,
            lateout("rcx") _, lateout("r11") _,
        );
    }
    result
}
