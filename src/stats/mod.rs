//! What the user is told: counters, the statistics log, and warnings.

mod counters;
mod log;
pub mod warning;

pub use counters::{
    Cycle, Totals, note_collection, note_exit, note_invalid_free, note_skipped, reset, totals,
};
pub use log::{open_log, reopen_log_after_fork};
