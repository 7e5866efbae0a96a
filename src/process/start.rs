//! Start-up.

use crate::collect::pacing;
use crate::config::FreeMode;
use crate::os::{confinement, fork};
use crate::stats::{self, warning};
use crate::{config, heap, inspect, profile, spill};
use spin::Once;

/// Reads the settings. Runs as a constructor, or earlier if `malloc` is called before that.
pub fn configure() {
    static CONFIGURED: Once = Once::new();
    CONFIGURED.call_once(|| {
        confinement::note_start();
        config::load(warning::warn);
        fork::claim_memory();
        stats::open_log();
        profile::start();
        spill::start();
        inspect::publish();
    });
}

/// Makes the heap ready. A program that never allocates never pays for it.
#[inline]
pub fn heap() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        configure();
        heap::init(
            config::get().max_heap.unwrap_or(usize::MAX),
            // `CGC_KEEP` must see a `realloc` that leaves its block in place.
            config::get().free == FreeMode::Honor && config::get().keep.is_none(),
        );
        fork::watch();
        pacing::start();
    });
}
