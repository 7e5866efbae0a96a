//! The phase that makes the garbage free space.

use super::plan::Plan;
use crate::heap::{cache, epoch, footprint, sweep};
use crate::mark::Condemned;
use crate::roots::Roots;

pub fn run(plan: &Plan, roots: &Roots, garbage: Condemned) {
    if plan.poisons {
        // SAFETY: the garbage has been judged.
        unsafe { sweep::poison(garbage.heap) };
    }
    plan.collector.reclaim(garbage);
    strip_caches(roots);
}

/// For the pause as of which a cycle beside the program finds its garbage.
pub fn prepare(roots: &Roots, is_leaking: bool) {
    epoch::advance(roots.pause, is_leaking);
    if is_leaking {
        // The leak will take that room again.
        footprint::expect_growth_to(footprint::in_use());
    }
    strip_caches(roots);
}

/// Takes back what waits in the caches of the threads that are idle.
pub fn strip_caches(roots: &Roots) {
    for &thread in roots.blocked_threads {
        // SAFETY: no fast path makes a system call, so these threads are in none.
        unsafe { cache::strip(roots.pause, thread) };
    }
    cache::capacity::settle();
}
