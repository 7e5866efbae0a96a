//! What the command and the preloaded library must agree on. A command meets libraries of other
//! releases, so all of it may grow and none of it may change.
//!
//! The library links this crate, so nothing here allocates or panics.

#![no_std]
#![forbid(unsafe_code)]

pub mod ledger;
pub mod marking;
pub mod panel;
pub mod settings;
