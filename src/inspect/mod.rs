//! Answering `cgc status`, `cgc collect` and `cgc leaks --pid`, with no thread, descriptor or signal
//! handler kept for it.
//!
//! The command reads the status straight from a `panel` in memory, and writes its `requests` there.
//! The cold path of `malloc` picks them up. If none comes, the command wakes a thread (`visits`).

mod panel;
mod requests;
pub mod visits;

pub use panel::{publish, withdraw};
pub use requests::{Service, after_fork_in_child, poll};
