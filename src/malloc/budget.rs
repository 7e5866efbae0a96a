//! Each thread counts its allocations down from a budget. When that runs out it takes the cold path
//! although its cache could have served, which is how collections, housekeeping and sampling see a
//! program that only ever recycles.
//!
//! A *wiping* budget leaves the fast path nothing, so that each slot is wiped before it is handed
//! out. That is too slow for all the time, and `pace` says when it is done.

use crate::base::MIB;
use crate::collect::{self, collect, concurrent, look, pacing, strip_caches};
use crate::heap::origin::Origin;
use crate::heap::{cache, room};
use crate::os::tls;
use crate::pace::{Reason, Wipe};
use crate::process::requests;
use crate::spare::hidden;
use crate::{config, profile};

const BUDGET_BYTES: usize = MIB;

/// Whether any budget is left, wiping or not. If so, the thread has a cache.
#[inline(always)]
pub fn has_any_left() -> bool {
    tls::BUDGET.get().wrapping_add(tls::WIPING_BUDGET.get()) as isize > 0
}

/// Whether the cold path is to wipe the slot that it hands out. Between budgets it does.
#[inline(always)]
pub fn is_wiping() -> bool {
    tls::GRANTED.get() == 0
}

/// Counts `bytes` against the budget, and collects if it is time.
#[inline]
pub fn spend(bytes: usize, origin: Origin) {
    if !tls::BUDGET.spend(bytes) && !has_any_left() {
        let allocated = tls::take_spent_budget();
        profile::note_spent(allocated);
        let allocated = allocated + cache::take_unreported_bytes();
        pacing::consult(|pacer, usage| pacer.after_allocation(usage, allocated, origin))
            .map(collect);
        collect::poll();
        room::housekeep();
        hidden::warn_if_due();
        requests::poll();
    }
    if cache::capacity::is_excessive() {
        strip_caches();
    }
    if pacing::is_look_due() {
        look();
    }
    if pacing::has_grown_enough() {
        collect(Reason::Growth);
    }
}

#[inline]
pub fn renew() {
    if tls::GRANTED.get() + tls::WIPING_BUDGET.get() == 0 && (cache::exists() || cache::create()) {
        let stress = config::get().stress;
        let budget = stress.map_or(BUDGET_BYTES, |period| period.div_ceil(16).min(BUDGET_BYTES));
        let budget = budget.min(profile::budget()).min(concurrent::budget());
        // What only leaks gets its slots from garbage, which is cleared in batches.
        let wipes = cache::take_has_freed() && pacing::wipe() > Wipe::Nothing
            || pacing::wipe() == Wipe::Everything;
        tls::WIPING_BUDGET.set(if wipes { budget } else { 0 });
        tls::GRANTED.set(if wipes { 0 } else { budget });
        tls::BUDGET.set(tls::GRANTED.get());
    }
}
