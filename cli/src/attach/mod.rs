//! Talks to the library in running processes: what `cgc status`, `collect`, `disable`, `enable` and
//! `leaks --pid` share. A `service` is the processes that the user means.
//!
//! All goes through the panel that `cgc_abi::panel` describes. The `process` is only read for its `status`.
//! A `request` is written to it, and if it is idle one of its `threads` gets a `visit`. A
//! `session` of sampling lies between two requests, and
//! `sampling` keeps one in each process. `cgc scan` needs no library, and uses only the
//! `debuggee`, its `threads` and a `tracer`.

mod debuggee;
mod missing;
mod process;
mod relay;
mod request;
mod sampling;
mod service;
mod session;
mod status;
pub mod threads;
pub mod tracer;
mod unit;
mod visit;
pub mod watchdog;

pub use cgc_abi::panel::{Figure, Request};
pub use debuggee::Debuggee;
pub use process::Process;
pub use request::Answer;
pub use sampling::Sampling;
pub use service::{Choice, Member, Service, Survey};
pub use status::{Status, resident_bytes, since_1970};
