//! How Linux is called on this processor.

use crate::base::Address;
use core::arch::asm;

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
