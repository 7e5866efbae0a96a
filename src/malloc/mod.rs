//! The malloc family's fast and cold paths, and the life of the process: start-up, `fork` and exit.

pub mod allocate;
mod budget;
pub mod call_site;
mod filter;
pub mod foreign;
pub mod fork;
mod hidden;
pub mod lifecycle;
pub mod release;
pub mod resize;
pub mod sandbox;
mod scrub;
pub mod tracking;

use crate::collect::{Reason, collect};
use crate::heap::{footprint, room, sweep};
use crate::inspect;
use crate::os::limits;

/// Called before `mlockall`, which counts every mapped page against a limit.
pub extern "C" fn before_locking_all() {
    limits::LOCKS_ALL.set(true);
    room::unmap_unused();
}

/// Collects, and returns the pages that this frees without waiting for allocation to find them.
pub fn collect_now() -> bool {
    lifecycle::start();
    let collected = collect(Reason::Requested);
    sweep::finish();
    footprint::trim();
    collected
}

/// For a thread that the command has woken, perhaps in a program that has never allocated.
pub extern "C" fn work_on_request() {
    lifecycle::start();
    inspect::visits::work();
}
