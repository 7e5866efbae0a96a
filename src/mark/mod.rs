//! Marking: finding every object that can be reached from the ranges handed to a [`Marker`]. What
//! is left is the [`Garbage`].
//!
//! There are two ways. In a pause, marks are the state bytes and the result is [`Condemned`]. Beside
//! the running program, they are a bitmap of [`Candidates`].
//!
//! `scan` picks out words that may be pointers, `tracer` follows them with an explicit stack, and
//! `pool` shares that work with `helpers`. Nothing recurses.

mod candidates;
mod condemned;
mod garbage;
mod helpers;
mod marker;
mod pool;
mod recorder;
pub mod scan;
mod tracer;

#[cfg(test)]
mod tests;

pub use candidates::Candidates;
pub use condemned::Condemned;
pub use garbage::{Garbage, Marker};
pub use marker::Options;
pub use recorder::Recorder;
