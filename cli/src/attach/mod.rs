//! Talks to the library in a running process: what `cgc status`, `cgc collect` and
//! `cgc leaks --pid` share.
//!
//! All goes through the panel that `format` describes. The `process` is only read for its `status`.
//! A `request` is written to it, and if it is idle one of its `threads` gets a `visit`. A
//! `session` of sampling lies between two requests.

#[allow(dead_code, reason = "the library uses the rest")]
#[path = "../../../src/inspect/format.rs"]
mod format;
mod frame;
mod process;
mod request;
mod session;
mod status;
mod threads;
mod visit;
mod watchdog;

pub use format::{Figure, Request};
pub use process::Process;
pub use session::Session;
pub use status::{Status, since_1970};
