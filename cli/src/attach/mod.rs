//! Talks to the library in a running process: what `cgc status`, `cgc collect` and
//! `cgc leaks --pid` share.
//!
//! All goes through the panel that `cgc_abi::panel` describes. The `process` is only read for its `status`.
//! A `request` is written to it, and if it is idle one of its `threads` gets a `visit`. A
//! `session` of sampling lies between two requests.

mod process;
mod request;
mod session;
mod status;
mod threads;
mod visit;
mod watchdog;

pub use cgc_abi::panel::{Figure, Request};
pub use process::Process;
pub use session::Session;
pub use status::{Status, since_1970};
