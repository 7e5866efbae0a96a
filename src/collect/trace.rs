//! The phase that goes from the roots to the garbage.

use super::plan::Plan;
use crate::mark::Condemned;
use crate::profile;
use crate::roots::{Roots, SkipCause, Workload};
use crate::spill;

/// Marks within the pause of the roots.
pub fn run<'a>(plan: &Plan, roots: &mut Roots<'a>) -> Result<(Condemned<'a>, Workload), SkipCause> {
    profile::before_marking(roots);
    // SAFETY: the collector's lock allows one marker.
    unsafe {
        Condemned::find(roots.heap, plan.marking, |marker| {
            roots
                .visit(marker)
                .inspect(|_| spill::keep_remembered(marker, roots.heap.coverage))
        })
    }
}
