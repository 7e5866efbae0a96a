//! cgc: a conservative garbage collector that replaces `malloc` in unmodified C programs.
//!
//! Each module uses only those below it. The four features also use none of each other.
//!
//! | Module    | Job                                                            |
//! |-----------|----------------------------------------------------------------|
//! | `exports` | The C interface: the malloc family, `cgc_*`, the wrappers      |
//! | `malloc`  | The malloc family's fast and cold paths                        |
//! | `process` | Start-up, `fork`, exit, seccomp, and calls that change pages   |
//! | `collect` | The phases of a cycle, and the two collectors                  |
//! | `spare`   | Feature: keeping rare garbage, in case its pointers are hidden |
//! | `spill`   | Feature: keeping cold memory in files                          |
//! | `profile` | Feature: sampling, allocation sites, the ledger, `CGC_KEEP`    |
//! | `inspect` | Feature: the status, and requests from the command             |
//! | `pace`    | When to collect                                                |
//! | `stats`   | Counters, the log, warnings                                    |
//! | `roots`   | Everywhere outside the heap that a pointer can be              |
//! | `world`   | Stopping and resuming threads                                  |
//! | `mark`    | Following pointers, and the garbage that is left               |
//! | `heap`    | Size classes, slabs, large objects, caches, page return        |
//! | `config`  | The `CGC_*` settings                                           |
//! | `unwind`  | Walking a stack by `.eh_frame`                                 |
//! | `os`      | System calls, /proc, glibc's internals, and our own tables     |
//! | `arch`    | The processor: assembly, vectors, registers                    |
//! | `base`    | Addresses, cells and text, with no Linux in them               |
//!
//! The library needs only glibc, never allocates through `malloc`, and never unwinds.

#![no_std]
// What lives in a static needs a `const fn new`, and has no use for `Default`.
#![allow(clippy::new_without_default)]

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
pub mod pace;
pub mod process;
pub mod profile;
pub mod roots;
pub mod spare;
pub mod spill;
pub mod stats;
#[cfg(test)]
mod testing;
pub mod unwind;
pub mod world;
