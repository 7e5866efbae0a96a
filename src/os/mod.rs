//! System calls, /proc and glibc's internals.
//!
//! System calls are made raw. glibc's wrappers would change `errno`, act on thread cancellation,
//! and in some cases be our own wrappers.

pub mod cgroup;
pub mod child;
pub mod clock;
pub mod confinement;
pub mod exit_key;
pub mod file;
pub mod fork;
pub mod futex;
pub mod glibc;
pub mod limits;
mod lock;
mod map;
pub mod maps;
pub mod memory;
pub mod pages;
pub mod probe;
pub mod process;
pub mod proxy;
pub mod region;
pub mod sandbox;
pub mod signal;
pub mod sys;
mod table;
pub mod thread;
pub mod tls;
pub mod writes;

pub use crate::arch::{HUGE_PAGE, PAGE};
pub use lock::{Guard, Lock, Locks, RawLock, SpinLock};
pub use map::Map;
pub use sys::Errno;
pub use table::Table;
