//! cgc: a conservative garbage collector that replaces `malloc` in unmodified C programs.
//!
//! Each module uses only those below it:
//!
//! | Module    | Job                                                              |
//! |-----------|------------------------------------------------------------------|
//! | `exports` | The C interface: the malloc family, `cgc_*`, the wrappers        |
//! | `malloc`  | The malloc family's fast and cold paths; start-up, fork and exit |
//! | `inspect` | Answering the command: the status, and requests from outside     |
//! | `collect` | When to collect, the cycle itself, and the two collectors        |
//! | `profile` | Sampling, call stacks, allocation sites, the ledger, `CGC_KEEP`  |
//! | `stats`   | Counters, the log, warnings                                      |
//! | `roots`   | Everywhere outside the heap that a pointer can be                |
//! | `world`   | Stopping and resuming threads                                    |
//! | `mark`    | Scanning for pointers and following them                         |
//! | `heap`    | Size classes, blocks, large objects, caches, page return         |
//! | `config`  | The `CGC_*` settings                                             |
//! | `unwind`  | Walking a stack by `.eh_frame`                                   |
//! | `os`      | System calls, /proc and glibc's internals                        |
//! | `arch`    | The processor: assembly, vectors, registers                      |
//! | `base`    | Addresses, tables and text, with no Linux in them                |
//!
//! The library needs only glibc, never allocates through `malloc`, and never unwinds.

#![no_std]

#[cfg(any(test, not(feature = "preload")))]
extern crate std;

pub mod arch;
pub mod base;
pub mod collect;
pub mod config;
#[cfg(all(feature = "preload", not(test)))]
mod exports;
pub mod heap;
pub mod inspect;
pub mod malloc;
pub mod mark;
pub mod os;
pub mod profile;
pub mod roots;
pub mod stats;
#[cfg(test)]
mod testing;
pub mod unwind;
pub mod world;
