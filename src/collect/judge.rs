//! The phase that looks at the garbage, and takes out of it what is to be kept all the same.

use super::plan::Plan;
use crate::base::Extent;
use crate::heap::state::Flags;
use crate::heap::{self, Coverage, View, chunks};
use crate::mark::{Condemned, Garbage};
use crate::os::Lock;
use crate::pace::Room;
use crate::profile;
use crate::roots::Roots;
use crate::spare::{self, Sparing, hidden};
use crate::stats::Cycle;

pub static SPARING: Lock<Sparing> = Lock::new(Sparing::new());

/// Takes out what is known to be in use, and returns its size; then up to `allowance` of what is rare.
pub fn spare(garbage: &mut impl Garbage, allowance: usize, flags: Flags) -> usize {
    let found_bytes = garbage.bytes();
    hidden::protect(garbage);
    let protected_bytes = found_bytes.saturating_sub(garbage.bytes());
    SPARING.lock().spare(garbage, allowance, flags);
    protected_bytes
}

/// The live data that earns an allowance. A review judges the spilled blocks, so there they count too.
pub fn young_bytes(
    live_bytes: usize,
    old_bytes: usize,
    spilled_bytes: usize,
    coverage: Coverage,
) -> usize {
    live_bytes.saturating_sub(old_bytes + spilled_bytes * usize::from(!coverage.is_full()))
}

/// For garbage that was found in this pause. Returns the account of the heap, without the work on the roots.
pub fn run(plan: &Plan, roots: &Roots, garbage: &mut Condemned, room: Room) -> Cycle {
    let (census, live_bytes) = (garbage.census, garbage.kept_bytes());
    profile::judge(roots, garbage);

    let [spilled_large, spilled_small] = chunks::used_bytes();
    let spilled_bytes = spilled_large + spilled_small;
    let untouched_bytes = untouched_bytes(garbage.heap).saturating_sub(spilled_large);
    let young_bytes = young_bytes(
        live_bytes,
        census.old_bytes,
        spilled_bytes,
        garbage.coverage(),
    );
    let allowance = match plan.spares_as_usual {
        true => spare::usual_allowance(young_bytes),
        false => spare::allowance(
            plan.reason,
            young_bytes,
            room.for_sparing(live_bytes, young_bytes),
        ),
    };
    // A dry run marks far more often than a real one, so a flag would prove too much.
    let flags = if plan.is_dry_run {
        Flags::NONE
    } else {
        Flags::UNREACHED
    };
    garbage.may_read_live = roots.small_objects_are_readable();
    let protected_bytes = spare(garbage, allowance, flags);

    profile::after_sparing(roots, garbage);
    if plan.is_dry_run {
        garbage.clear();
    }
    let live_bytes = if plan.is_dry_run {
        garbage.kept_bytes()
    } else {
        live_bytes
    };
    Cycle {
        live_bytes,
        spared_bytes: garbage.kept_bytes() - live_bytes,
        protected_bytes,
        untouched_bytes,
        spilled_bytes,
        reclaimed_bytes: garbage.bytes(),
        heap_limit: room.heap_limit(live_bytes),
        census,
        is_review: garbage.coverage().is_full(),
        ..Cycle::default()
    }
}

/// The part of the live objects that the marker did not have to read.
fn untouched_bytes(view: View) -> usize {
    let objects = heap::sparse_objects(view.stopped, view.coverage);
    let survivors = objects.filter(|it| it.state.get().is_allocated());
    survivors
        .map(|it| it.extent.len() - view.readable(it.extent).map(Extent::len).sum::<usize>())
        .sum()
}
