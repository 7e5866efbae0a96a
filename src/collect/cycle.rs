//! One collection, from stopping the world to letting it go.

use super::collector::Collector;
use super::locks;
use super::pacing::{Pacer, Reason};
use super::sparing::{self, Sparing};
use super::spill::Spiller;
use crate::arch::cpu;
use crate::arch::stack::SavedRegisters;
use crate::base::Extent;
use crate::heap::{self, cache, inherited, spilled, sweep, tenure};
use crate::mark::{Marker, Options};
use crate::os::clock;
use crate::roots::{Roots, SkipCause};
use crate::stats::{self, Cycle};
use crate::world::{Failure, PATIENCE, Stopped, World};
use crate::{config, profile};

/// What only the collecting thread touches.
pub struct Context {
    pub world: World,
    roots: Roots,
    sparing: Sparing,
    spiller: Spiller,
    pub pacer: Pacer,
}

impl Context {
    pub const fn new() -> Self {
        Self {
            world: World::new(),
            roots: Roots::new(),
            sparing: Sparing::new(),
            spiller: Spiller::new(),
            pacer: Pacer::new(),
        }
    }

    /// Spills what the collection has chosen.
    pub fn spill(&mut self) {
        if spilled::is_enabled() {
            self.spiller.carry_out(&mut self.world);
        }
    }
}

/// All signals must be blocked.
pub fn run(
    context: &mut Context,
    collector: &dyn Collector,
    reason: Reason,
    caller: &SavedRegisters,
) -> Result<(), SkipCause> {
    let Context {
        world,
        roots,
        sparing,
        spiller,
        pacer,
    } = context;
    let mut failure = Failure::Uncounted;
    for patience in PATIENCE {
        let started = clock::now();
        match locks::with_all(|| world.stop(patience)) {
            Err(cause) => failure = cause,
            Ok(stopped) => {
                // Files are opened only while the world is stopped, when nobody can miss a descriptor.
                let cycle = collect(
                    &stopped,
                    roots,
                    (sparing, spiller),
                    pacer,
                    collector,
                    reason,
                    caller,
                )?;
                pacer.after_collection(&cycle, reason);
                if spilled::is_enabled() {
                    spiller.plan(&stopped, roots.mappings(), pacer, reason);
                }
                let pause = clock::now() - started;
                // Writing the log can block.
                drop(stopped);
                stats::note_collection(&cycle, pause as usize);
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
    (sparing, spiller): (&mut Sparing, &mut Spiller),
    pacer: &mut Pacer,
    collector: &dyn Collector,
    reason: Reason,
    caller: &SavedRegisters,
) -> Result<Cycle, SkipCause> {
    let options = Options {
        pointers: config::get().pointers,
        markers: pacer.markers(),
        wide_vectors: cpu::has_wide_vectors(),
    };
    let survey = roots.survey(world, caller)?;
    let wants_all = pacer.should_adopt(reason) || profile::is_tracing();
    if inherited::is_set_apart() && wants_all && survey.allows_adoption() {
        inherited::adopt();
    }
    let (unscanned, blocked_threads) = (survey.unscanned, survey.blocked_threads);
    let view = survey.view();
    let may_read_live = survey.small_objects_are_readable();
    // SAFETY: the world stays stopped, and signals blocked, throughout.
    unsafe {
        profile::before_marking(unscanned);
        let census = sweep::condemn_all();
        let mut marker = Marker::new(options, unscanned);
        let roots = survey
            .visit(&mut marker)
            .inspect_err(|_| sweep::pardon_all())?;
        sweep::for_each_old_run(|run| marker.add_root(run));
        spiller.keep_remembered(&mut marker);
        let old_bytes = census.old_bytes + census.spilled_bytes;
        marker.finish();
        let garbage_bytes = sweep::condemned_bytes();
        let mut live_bytes = census.allocated_bytes - garbage_bytes;
        profile::judge(&view, live_bytes);
        let [spilled_large, spilled_small] = tenure::spilled_bytes();
        let spilled_bytes = spilled_large + spilled_small;
        let untouched_bytes = untouched_bytes(unscanned).saturating_sub(spilled_large);
        let room = pacer
            .heap_limit(untouched_bytes + spilled_bytes)
            .saturating_sub(live_bytes);
        let protected_bytes = sparing::keep_protected(garbage_bytes, options, unscanned);
        let young_bytes = live_bytes.saturating_sub(old_bytes + spilled_large);
        let allowance = sparing::allowance(reason, young_bytes, room);
        let rare_bytes = sparing.spare(
            allowance,
            garbage_bytes - protected_bytes,
            options,
            unscanned,
            may_read_live,
        );
        let mut spared_bytes = protected_bytes + rare_bytes;
        profile::after_sparing(unscanned);
        if profile::is_dry_run() {
            sweep::pardon_all();
            (live_bytes, spared_bytes) = (census.allocated_bytes, 0);
        }
        if config::get().stress.is_some() {
            sweep::poison();
        }
        collector.reclaim(census, live_bytes + spared_bytes);
        // No fast path makes a system call, so these threads are in none.
        blocked_threads
            .iter()
            .for_each(|&thread| cache::strip(thread));
        Ok(Cycle {
            live_bytes,
            spared_bytes,
            protected_bytes,
            untouched_bytes,
            spilled_bytes,
            reclaimed_bytes: census.allocated_bytes - live_bytes - spared_bytes,
            census,
            roots,
        })
    }
}

fn untouched_bytes(unscanned: &[Extent]) -> usize {
    let survivors = heap::sparse_objects().filter(|object| object.state.get().is_allocated());
    survivors
        .map(|it| it.extent.len() - it.extent.without(unscanned).map(Extent::len).sum::<usize>())
        .sum()
}
