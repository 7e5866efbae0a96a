//! The malloc family's fast and cold paths.

pub mod allocate;
mod budget;
pub mod call_site;
pub mod foreign;
pub mod profiling;
pub mod release;
pub mod resize;
mod scrub;

use crate::base::KIB;
use crate::collect::collect;
use crate::heap::{footprint, sweep};
use crate::pace::Reason;
use crate::process::start;
use call_site::CallSite;

/// Collects, and returns the pages that this frees without waiting for allocation to find them.
pub fn collect_now() -> bool {
    start::heap();
    let collected = collect(Reason::Requested);
    sweep::finish();
    footprint::trim();
    collected
}

/// For when nothing can be mapped any more. glibc would have some room left too.
pub fn lay_in_room() {
    let blocks = [1, 128 * KIB].map(|size| allocate::malloc(size, CallSite::own()));
    blocks.into_iter().for_each(release::free);
}
