//! Talks to the library in a running process: what `cgc status`, `cgc collect` and
//! `cgc leaks --pid` share.
//!
//! All goes through the panel that `cgc_abi::panel` describes. The `process` is only read for its `status`.
//! A `request` is written to it, and if it is idle one of its `threads` gets a `visit`. A
//! `session` of sampling lies between two requests. `cgc scan` needs no library, and uses only the
//! `debuggee`, its `threads` and a `tracer`.

mod debuggee;
mod process;
mod request;
mod session;
mod status;
pub mod threads;
pub mod tracer;
mod visit;
pub mod watchdog;

pub use cgc_abi::panel::{Figure, Request};
pub use debuggee::Debuggee;
pub use process::Process;
pub use session::Session;
pub use status::{Status, since_1970};
