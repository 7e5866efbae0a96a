//! cgc: a conservative garbage collector that replaces `malloc` in unmodified C programs.
//!
//! Each module uses only those below it:
//!
//! | Module    | Job                                                         |
//! |-----------|-------------------------------------------------------------|
//! | `exports` | The C interface: the malloc family, `cgc_*`, the wrappers   |
//! | `collect` | When to collect, the cycle itself, and the two collectors   |
//! | `report`  | Statistics, and the allocation sites of leaks               |
//! | `roots`   | Everywhere outside the heap that a pointer can be           |
//! | `world`   | Stopping and resuming threads                               |
//! | `mark`    | Scanning for pointers and following them                    |
//! | `heap`    | Size classes, blocks, large objects, caches, page return    |
//! | `config`  | The `CGC_*` settings                                        |
//! | `os`      | System calls, /proc, glibc's internals, and the processor   |
//!
//! The library needs only glibc, never allocates through `malloc`, and never unwinds.

#![no_std]

#[cfg(any(test, not(feature = "preload")))]
extern crate std;

pub mod collect;
pub mod config;
#[cfg(all(feature = "preload", not(test)))]
mod exports;
pub mod heap;
pub mod mark;
pub mod os;
pub mod report;
pub mod roots;
#[cfg(test)]
mod testing;
pub mod world;
