//! All that the command knows of x86-64: the programs that it can run, and how to send a traced
//! thread into a function as a signal would.

mod frame;
mod registers;

pub use frame::Frame;
pub use registers::{Registers, vector_registers};

pub const NAME: &str = "x86-64";
pub const ELF_MACHINE: u16 = object::elf::EM_X86_64;
/// Where Debian keeps this processor's libraries, seen from the folder of the command.
pub const MULTIARCH_LIBRARIES: &str = "../lib/x86_64-linux-gnu";

/// Starts to load `value` into the cache.
#[inline]
pub fn prefetch<T>(value: &T) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 processor has SSE, and a prefetch changes nothing.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast()) }
}
