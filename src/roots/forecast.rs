//! Telling that a cycle is sure to be skipped, before any thread is stopped for it.
//!
//! Other threads run meanwhile, so only the search for a filter takes a descriptor. The capture has the
//! last word.

use super::kernel;
use super::skip::{self, SkipCause};
use crate::os::glibc::Layout;
use crate::os::{confinement, file, thread};

/// In a sandbox it makes no system call.
pub fn forecast() -> Result<(), SkipCause> {
    confinement::look_for_stacked_filter();
    skip::check_recorded()?;
    if !confinement::had_proc() && file::identify_path(c"/proc/self").is_err() {
        return Err(SkipCause::NoProc);
    }
    if !thread::is_alone() && Layout::is_unfamiliar() {
        return Err(SkipCause::UnfamiliarGlibc);
    }
    if skip::last_queue_is_mapped() {
        return Err(SkipCause::KernelQueue);
    }
    kernel::forecast()
}
