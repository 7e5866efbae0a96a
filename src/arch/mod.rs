//! All that is particular to the processor, which is x86-64. No assembly, intrinsic, register or
//! opcode appears anywhere else.
//!
//! | Module    | What it provides                                                          |
//! |-----------|---------------------------------------------------------------------------|
//! | `code`    | Recognizing calls in machine code                                         |
//! | `cpu`     | Features, prefetching, protection keys, the floating-point mode           |
//! | `dwarf`   | The registers' numbers in unwinding tables                                |
//! | `frame`   | The registers of a running or an interrupted function                     |
//! | `linux`   | The system call, `clone`, and the names that Linux has for the processor  |
//! | `stack`   | Calling on another stack                                                  |
//! | `symbols` | Entry points that are only a jump                                         |
//! | `tls`     | Thread-local words, and the thread pointer                                |
//! | `vector`  | Vectors of bytes, in two widths                                           |
//! | `wipe`    | Calls that wipe, or keep, the registers and the stack that they used      |
//!
//! The layers above assume little-endian words of 8 bytes, which may be unaligned; pages of 4 KiB;
//! stores that other threads see in order; and a stack that grows down, onto which a call pushes its
//! return address.

pub mod code;
pub mod cpu;
pub mod dwarf;
mod frame;
pub mod linux;
pub mod stack;
// Only the preloaded library has entry points.
#[cfg_attr(any(test, not(feature = "preload")), allow(unused))]
pub(crate) mod symbols;
pub mod tls;
pub mod vector;
pub mod wipe;

pub use frame::{Context, Frame, RED_ZONE};

use crate::base::{KIB, MIB};

/// How many bits an address has, unless the program asks the kernel for a higher one.
pub const ADDRESS_WIDTH: u32 = 47;
pub const PAGE: usize = 4 * KIB;
pub const HUGE_PAGE: usize = 2 * MIB;
