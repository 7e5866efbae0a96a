//! System calls, /proc, glibc's internals and the processor, and containers that need no `malloc`.
//!
//! System calls are made raw. glibc's wrappers would change `errno`, act on thread cancellation,
//! and in some cases be our own wrappers.

mod address;
pub mod cgroup;
pub mod clock;
pub mod cpu;
pub mod descriptors;
pub mod file;
pub mod glibc;
mod lock;
mod map;
pub mod maps;
pub mod memory;
pub mod pages;
pub mod probe;
pub mod process;
pub mod relaxed;
pub mod signal;
pub mod sys;
mod table;
pub mod text;
pub mod thread;
pub mod tls;
pub mod unwind;
pub mod zone;

pub use address::{Address, Extent};
pub use lock::{Guard, Lock};
pub use map::Map;
pub use sys::Errno;
pub use table::Table;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const PAGE: usize = 4 * KIB;
pub const HUGE_PAGE: usize = 2 * MIB;
pub const WORD: usize = size_of::<usize>();

/// Lets the C shim call a Rust function by `name` without exporting it, as `no_mangle` would.
#[macro_export]
macro_rules! share_with_shim {
    ($($name:ident = $function:path),+ $(,)?) => {$(
        core::arch::global_asm!(
            concat!(".globl ", stringify!($name)),
            concat!(".hidden ", stringify!($name)),
            concat!(stringify!($name), ": jmp {}"),
            sym $function,
        );
    )+};
}
