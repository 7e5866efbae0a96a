//! One collection, from stopping the world to letting it go.

use super::{Collector, Machinery, Reason, lifecycle};
use crate::config;
use crate::heap::{self, sweep};
use crate::mark::{Marker, Options};
use crate::os::thread::Caller;
use crate::os::{Extent, clock, cpu};
use crate::report::stats::{self, Cycle};
use crate::report::track;
use crate::roots::{Roots, Unseen};
use crate::world::{Failure, PATIENCE, Stopped};

/// All signals must be blocked.
pub fn run(
    machinery: &mut Machinery,
    collector: &dyn Collector,
    reason: Reason,
    caller: &Caller,
) -> Result<(), Unseen> {
    let Machinery {
        world,
        roots,
        pacer,
    } = machinery;
    let mut failure = Failure::Uncounted;
    for patience in PATIENCE {
        let started = clock::now();
        match lifecycle::with_all_locks(|| world.stop(patience)) {
            Err(cause) => failure = cause,
            Ok(stopped) => {
                // Files are opened only while the world is stopped, when nobody can miss a descriptor.
                let cycle = collect(&stopped, roots, collector, pacer.markers(), caller)?;
                pacer.after_collection(&cycle, reason);
                stats::note_collection(&cycle, (clock::now() - started) as usize);
                return Ok(());
            }
        }
    }
    Err(failure.into())
}

/// Finds what is reachable and hands the rest to the collector. Reclaims nothing on error.
fn collect(
    world: &Stopped,
    roots: &mut Roots,
    collector: &dyn Collector,
    markers: usize,
    caller: &Caller,
) -> Result<Cycle, Unseen> {
    let options = Options {
        pointers: config::get().pointers,
        markers,
        avx2: cpu::has_avx2(),
    };
    let survey = roots.survey(world, caller)?;
    let holes = survey.holes;
    // SAFETY: the world stays stopped, and signals blocked, throughout.
    unsafe {
        let census = sweep::condemn_all();
        let mut marker = Marker::new(options, holes);
        let roots = survey
            .visit(&mut marker)
            .inspect_err(|_| sweep::pardon_all())?;
        let mut live_bytes = marker.finish().min(census.allocated_bytes);
        track::judge();
        if track::is_dry_run() {
            sweep::pardon_all();
            live_bytes = census.allocated_bytes;
        }
        if config::get().stress.is_some() {
            sweep::poison();
        }
        let untouched_bytes = untouched_bytes(holes);
        collector.reclaim(census, live_bytes);
        Ok(Cycle {
            live_bytes,
            untouched_bytes,
            reclaimed_bytes: census.allocated_bytes - live_bytes,
            roots,
        })
    }
}

fn untouched_bytes(holes: &[Extent]) -> usize {
    let survivors = heap::large_objects().filter(|object| object.state.get().is_allocated());
    survivors
        .map(|it| it.extent.len() - it.extent.without(holes).map(Extent::len).sum::<usize>())
        .sum()
}
