//! What the user is told: counters, the statistics log, and warnings.

pub mod counters;
pub mod last_skip;
pub mod log;
pub mod marking;
mod parked;
pub mod summary;
pub mod warning;

pub use counters::{
    Cycle, SpillRound, Totals, note_collection, note_exit, note_invalid_free, note_last_words,
    note_pause, note_skipped, note_spill, reset, totals,
};

/// Finds where `CGC_STATS` points. Called once.
pub fn open_log() {
    log::open();
    summary::note_stderr();
}

pub fn reopen_log_after_fork() {
    log::after_fork();
    summary::after_fork();
}
