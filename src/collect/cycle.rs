//! One collection: the order of its phases.

use super::collectors::Collector;
use super::concurrent::{Concurrent, Urgency, obstacles};
use super::limits::Limits;
use super::plan::Plan;
use super::{judge, locks, pacing, reclaim, snapshot, trace};
use crate::arch::stack::SavedRegisters;
use crate::base::Stopped;
use crate::heap::{chunks, old};
use crate::pace::Reason;
use crate::roots::{self, Depth, Roots, SkipCause};
use crate::spill::{Review, Spiller};
use crate::stats;
use crate::world::{Place, World};

/// What only the collecting thread touches.
pub struct Context {
    pub world: World,
    tables: roots::Tables,
    pub limits: Limits,
    pub concurrent: Concurrent,
    spiller: Spiller,
}

impl Context {
    pub const fn new() -> Self {
        Self {
            world: World::new(locks::with_all),
            tables: roots::Tables::new(),
            limits: Limits::new(),
            concurrent: Concurrent::new(),
            spiller: Spiller::new(),
        }
    }

    /// Runs a cycle, or begins one that goes on beside the program. Reclaims nothing on error. No
    /// handler of the program's may run meanwhile.
    pub fn collect(
        &mut self,
        collector: &'static dyn Collector,
        reason: Reason,
        caller: &SavedRegisters,
    ) -> Result<(), SkipCause> {
        if reason == Reason::Growth
            && self.concurrent.is_under_way()
            && self.advance(Urgency::Now, caller)?
        {
            return Ok(());
        }
        self.concurrent.end();
        self.begin(collector, reason, caller)?;
        // The command's request is served within one turn.
        if reason == Reason::Report
            && self.concurrent.is_under_way()
            && !self.advance(Urgency::Awaited, caller)?
        {
            // It has left an excuse, so this one stops the world.
            self.begin(collector, reason, caller)?;
        }
        Ok(())
    }

    fn begin(
        &mut self,
        collector: &'static dyn Collector,
        reason: Reason,
        caller: &SavedRegisters,
    ) -> Result<(), SkipCause> {
        // Files are opened only while the world is stopped, when nobody can miss a descriptor.
        let pause = self.world.stop(Place::OutsideLocks)?;
        let plan = Plan::new(&pause, reason, collector, &mut self.limits);
        let residence = obstacles::residence(&pause);
        let mut beside = self
            .concurrent
            .take_excuse()
            .and_then(|()| obstacles::of_process(&pause, reason, residence));
        if beside.is_ok() {
            let mut roots = self
                .tables
                .capture(&pause, caller, Depth::RootsOnly)
                .inspect(|it| adopt(&plan, it))?;
            let (concurrent, limits) = (&mut self.concurrent, &mut self.limits);
            beside = match snapshot::is_chosen() {
                true => snapshot::begin(concurrent, &plan, &mut roots, residence, limits)?,
                false => concurrent.begin(&roots, reason, residence, limits.room(&pause)),
            };
        }
        let Err(obstacle) = beside else {
            stats::note_pause(pause.length());
            return Ok(());
        };

        let review = begin_review(&pause, &plan, &self.limits);
        let mut roots = self
            .tables
            .capture(&pause, caller, Depth::WithHeap)
            .inspect(|it| adopt(&plan, it))?;
        let (mut garbage, workload) = trace::run(&plan, &mut roots, &mut self.spiller)?;
        let mut cycle = judge::run(&plan, &roots, &mut garbage, self.limits.room(&pause));
        reclaim::run(&plan, &roots, garbage);
        if review.map(drop).is_some() {
            self.spiller.after_review(&pause);
            pacing::consult(|pacer, usage| pacer.after_review(usage, &cycle));
        }

        (cycle.roots, cycle.obstacle, cycle.length) =
            (workload, Some(obstacle), pause.length() as u64);
        pacing::after_collection(reason, &cycle);
        if chunks::are_enabled() {
            plan_spilling(&plan, &roots, &mut self.spiller, &mut self.limits);
        }
        stats::note_pause(pause.length());
        drop(roots);
        // Writing the log can block.
        drop(pause);
        stats::note_collection(&cycle);
        self.limits.after_cycle(cycle.length);
        Ok(())
    }

    pub fn strip_caches(&mut self, caller: &SavedRegisters) -> Result<(), SkipCause> {
        let pause = self.world.stop(Place::OutsideLocks)?;
        reclaim::strip_caches(&self.tables.capture(&pause, caller, Depth::RootsOnly)?);
        Ok(())
    }

    /// Does the program's part of the cycle that runs beside it, and tells whether that has come to a result.
    pub fn advance(
        &mut self,
        urgency: Urgency,
        caller: &SavedRegisters,
    ) -> Result<bool, SkipCause> {
        let is_over =
            self.concurrent
                .advance(urgency, |attempt: &mut dyn FnMut(&mut Roots) -> _| {
                    roots::forecast()?;
                    let pause = self.world.stop(Place::OutsideLocks)?;
                    let outcome =
                        attempt(&mut self.tables.capture(&pause, caller, Depth::RootsOnly)?);
                    stats::note_pause(pause.length());
                    outcome
                })?;
        if is_over {
            self.limits.after_cycle(0);
        }
        Ok(is_over)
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

fn adopt(plan: &Plan, roots: &Roots) {
    if plan.adopts && roots.allows_adoption() {
        old::adopt(roots.pause);
    }
}

fn plan_spilling(plan: &Plan, roots: &Roots, spiller: &mut Spiller, limits: &mut Limits) {
    let recalls_all = matches!(plan.reason, Reason::OutOfMemory { recalls: true, .. })
        && limits.allow_recall(roots.pause);
    let is_near_limit = pacing::consult(|pacer, usage| pacer.is_near_limit(usage));
    let has_made_room = spiller.tidy(roots, recalls_all, is_near_limit);
    let scope = pacing::consult(|pacer, usage| pacer.plan_round(usage, plan.reason, has_made_room));
    if let Some(scope) = scope.filter(|_| plan.may_spill) {
        spiller.choose(roots, scope);
    }
}
