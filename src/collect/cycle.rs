//! One collection: the order of its phases.

use super::collectors::Collector;
use super::concurrent::{Concurrent, Urgency, obstacles};
use super::gauge::Gauge;
use super::plan::Plan;
use super::spilling::Spilling;
use super::{judge, locks, pacing, reclaim, snapshot, trace};
use crate::arch::stack::SavedRegisters;
use crate::heap::old;
use crate::pace::Reason;
use crate::roots::{self, Depth, Roots, SkipCause};
use crate::spill;
use crate::stats;
use crate::world::{Place, World};

/// What only the collecting thread touches.
pub struct Workspace {
    pub world: World,
    tables: roots::Tables,
    pub gauge: Gauge,
    pub concurrent: Concurrent,
    spilling: Spilling,
}

impl Workspace {
    pub const fn new() -> Self {
        Self {
            world: World::new(locks::with_all),
            tables: roots::Tables::new(),
            gauge: Gauge::new(),
            concurrent: Concurrent::new(),
            spilling: Spilling::new(),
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
        let urgency = match reason {
            // A pause would wait for the disk.
            Reason::Growth if self.spilling.review.is_some() => Some(Urgency::Awaited),
            Reason::Growth => Some(Urgency::Now),
            Reason::Stranded => Some(Urgency::Awaited),
            _ => None,
        };
        if let Some(urgency) = urgency.filter(|_| self.concurrent.is_under_way())
            && self.advance(urgency, caller)?
        {
            return Ok(());
        }
        self.concurrent.end();
        self.spill(caller)?;
        self.begin(collector, reason, caller)?;
        // The command's request is served within one turn, and a program that frees may not allocate again.
        if matches!(reason, Reason::Report | Reason::Stranded)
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
        self.spilling.end_review();
        // Files are opened only while the world is stopped, when nobody can miss a descriptor.
        let pause = self.world.stop(Place::OutsideLocks)?;
        let plan = Plan::new(&pause, reason, collector, &mut self.gauge);
        let coverage = self.spilling.begin_cycle(&pause, &plan, &self.gauge);
        let residence = obstacles::residence(&pause, coverage);
        let mut beside = self
            .concurrent
            .take_excuse()
            .and_then(|()| obstacles::of_process(&pause, reason, residence));
        if beside.is_ok() {
            let mut roots = self
                .tables
                .capture(&pause, caller, Depth::RootsOnly)
                .inspect(|it| adopt(&plan, it))?;
            let (concurrent, gauge) = (&mut self.concurrent, &mut self.gauge);
            beside = match snapshot::is_chosen() {
                true => snapshot::begin(concurrent, &plan, &mut roots, residence, gauge)?,
                false => concurrent.begin(&roots, reason, coverage, residence, gauge.room(&pause)),
            };
        }
        let Err(obstacle) = beside else {
            stats::note_pause(pause.length());
            return Ok(());
        };

        let mut roots = self
            .tables
            .capture(&pause, caller, Depth::WithHeap(coverage))
            .inspect(|it| adopt(&plan, it))?;
        let review = self
            .spilling
            .review
            .as_ref()
            .filter(|_| roots.heap.coverage.is_full());
        let review = review.map(|it| it.in_pause(&pause));
        let (mut garbage, workload) = trace::run(&plan, &mut roots)?;
        let mut cycle = judge::run(&plan, &roots, &mut garbage, self.gauge.room(&pause));
        reclaim::run(&plan, &roots, garbage);
        if review.map(drop).is_some() {
            spill::forget_remembered(&pause, |it| !it.state.get().is_allocated());
        }

        (cycle.roots, cycle.obstacle, cycle.length) =
            (workload, Some(obstacle), pause.length() as u64);
        pacing::after_collection(reason, &cycle);
        self.spilling
            .plan(&roots, reason, plan.may_spill, &self.gauge);
        stats::note_pause(pause.length());
        drop(roots);
        // Writing the log can block.
        drop(pause);
        stats::note_collection(&cycle);
        self.gauge.after_cycle(cycle.length);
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
            self.gauge.after_cycle(0);
            self.spilling.owe_round(urgency == Urgency::Awaited);
        }
        Ok(is_over)
    }

    /// Does what spilling has to do after a cycle, if that has ended.
    pub fn spill(&mut self, caller: &SavedRegisters) -> Result<(), SkipCause> {
        if self.concurrent.is_under_way() {
            return Ok(());
        }
        self.spilling.end_review();
        if let Some(reason) = self.spilling.take_owed_round() {
            roots::forecast()?;
            let pause = self.world.stop(Place::OutsideLocks)?;
            let roots = self.tables.capture(&pause, caller, Depth::RootsOnly)?;
            self.spilling.plan(&roots, reason, true, &self.gauge);
            stats::note_pause(pause.length());
        }
        self.spilling.carry_out(&mut self.world);
        Ok(())
    }
}

fn adopt(plan: &Plan, roots: &Roots) {
    if plan.adopts && roots.allows_adoption() {
        old::adopt(roots.pause);
    }
}
