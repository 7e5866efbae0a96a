//! What the user is told: statistics, warnings, and where leaks come from.

mod log;
pub mod stats;
pub mod track;

pub use log::{open_log, reopen_log_after_fork};
