//! One collection: the order of its phases.

use super::collectors::Collector;
use super::limits::Limits;
use super::plan::Plan;
use super::{judge, locks, pacing, reclaim, trace};
use crate::arch::stack::SavedRegisters;
use crate::base::Stopped;
use crate::heap::{chunks, footprint};
use crate::pace::Reason;
use crate::roots::{self, SkipCause};
use crate::spare::Sparing;
use crate::spill::{Review, Spiller};
use crate::stats;
use crate::world::{Place, World};

/// What only the collecting thread touches.
pub struct Context {
    pub world: World,
    tables: roots::Tables,
    pub limits: Limits,
    sparing: Sparing,
    spiller: Spiller,
}

impl Context {
    pub const fn new() -> Self {
        Self {
            world: World::new(locks::with_all),
            tables: roots::Tables::new(),
            limits: Limits::new(),
            sparing: Sparing::new(),
            spiller: Spiller::new(),
        }
    }

    /// Reclaims nothing on error. No handler of the program's may run meanwhile.
    pub fn collect(
        &mut self,
        collector: &'static dyn Collector,
        reason: Reason,
        caller: &SavedRegisters,
    ) -> Result<(), SkipCause> {
        // Files are opened only while the world is stopped, when nobody can miss a descriptor.
        let pause = self.world.stop(Place::OutsideLocks)?;
        let plan = Plan::new(&pause, reason, collector, &mut self.limits);

        let review = begin_review(&pause, &plan, &self.limits);
        let mut roots = self.tables.capture(&pause, caller)?;
        let (mut garbage, workload) = trace::run(&plan, &mut roots, &mut self.spiller)?;
        let mut cycle = judge::run(
            &plan,
            &roots,
            &mut garbage,
            &mut self.sparing,
            &mut self.limits,
        );
        cycle.roots = workload;
        reclaim::run(&plan, &roots, garbage);
        if review.map(drop).is_some() {
            self.spiller.after_review(&pause);
            pacing::consult(|pacer, usage| pacer.after_review(usage, &cycle));
        }

        if let Some(goal) =
            pacing::consult(|pacer, usage| pacer.after_collection(usage, reason, &cycle))
        {
            footprint::expect_growth_to(goal);
        }
        if chunks::are_enabled() {
            plan_spilling(&plan, &roots, &mut self.spiller, &mut self.limits);
        }
        let length = pause.length();
        drop(roots);
        // Writing the log can block.
        drop(pause);
        stats::note_collection(&cycle, length);
        self.limits.after_pause(length);
        Ok(())
    }

    pub fn strip_caches(&mut self, caller: &SavedRegisters) -> Result<(), SkipCause> {
        let pause = self.world.stop(Place::OutsideLocks)?;
        reclaim::strip_caches(&self.tables.capture(&pause, caller)?);
        Ok(())
    }

    /// Spills what the last collection has chosen.
    pub fn spill(&mut self) {
        if chunks::are_enabled() {
            let round = self.spiller.carry_out(&mut self.world);
            pacing::consult(|pacer, usage| pacer.after_round(usage, round));
        }
    }
}

fn begin_review<'a>(stopped: &'a Stopped, plan: &Plan, limits: &Limits) -> Option<Review<'a>> {
    let is_due = chunks::any_is_file_backed()
        && plan.may_spill
        && pacing::consult(|pacer, usage| pacer.is_review_due(usage));
    is_due.then(|| Review::begin(stopped, limits.free_memory(stopped)))?
}

fn plan_spilling(plan: &Plan, roots: &roots::Roots, spiller: &mut Spiller, limits: &mut Limits) {
    let recalls_all = matches!(plan.reason, Reason::OutOfMemory { recalls: true, .. })
        && limits.allow_recall(roots.pause);
    let is_near_limit = pacing::consult(|pacer, usage| pacer.is_near_limit(usage));
    let has_made_room = spiller.tidy(roots, recalls_all, is_near_limit);
    let scope = pacing::consult(|pacer, usage| pacer.plan_round(usage, plan.reason, has_made_room));
    if let Some(scope) = scope.filter(|_| plan.may_spill) {
        spiller.choose(roots, scope);
    }
}
