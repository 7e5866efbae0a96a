//! Marking: finding every object that can be reached from the ranges handed to a [`Marker`]. What
//! is left is the [`Garbage`].
//!
//! `scan` picks out words that may be pointers, `tracer` follows them with an explicit stack, and
//! `pool` shares that work with `helpers`. Nothing recurses.

mod garbage;
mod helpers;
mod marker;
mod pool;
pub mod scan;
mod tracer;

#[cfg(test)]
mod tests;

pub use garbage::Garbage;
pub use marker::{Marker, Options};
