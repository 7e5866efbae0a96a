//! Where spilling comes into a cycle: a review at its start, and a round after its end.
//!
//! A cycle that stops the world plans its round in the same pause. One that runs beside the program *owes*
//! it until the marker's thread is gone, and the round then has a short pause of its own.

use super::concurrent;
use super::gauge::Gauge;
use super::pacing;
use super::plan::Plan;
use crate::base::Stopped;
use crate::base::relaxed::Flag;
use crate::heap::{Coverage, chunks};
use crate::os::thread;
use crate::pace::Reason;
use crate::roots::Roots;
use crate::spill::{Review, Spiller};
use crate::world::World;

static IS_ROUND_OWED: Flag = Flag::new(false);

#[inline(always)]
pub fn is_round_owed() -> bool {
    IS_ROUND_OWED.get() && thread::background().is_none()
}

pub struct Spilling {
    spiller: Spiller,
    pub review: Option<Review>,
    /// That of the last cycle.
    reason: Reason,
    is_planned: bool,
}

impl Spilling {
    pub const fn new() -> Self {
        Self {
            spiller: Spiller::new(),
            review: None,
            reason: Reason::Growth,
            is_planned: false,
        }
    }

    /// Makes a review of it, if one is due. The last must have [ended](Self::end_review).
    pub fn begin_cycle(&mut self, stopped: &Stopped, plan: &Plan, gauge: &Gauge) -> Coverage {
        self.reason = plan.reason;
        if chunks::any_is_file_backed()
            && plan.may_spill
            && pacing::consult(|pacer, usage| pacer.is_review_due(usage))
        {
            self.review = Review::begin(stopped, gauge.free_memory(stopped));
        }
        self.review
            .as_ref()
            .map_or(Coverage::Partial, Review::coverage)
    }

    /// No cycle may be under way.
    pub fn end_review(&mut self) {
        if let Some(reclaimed_bytes) = self.review.take().and_then(Review::end) {
            pacing::consult(|pacer, usage| pacer.after_review(usage, reclaimed_bytes));
        }
    }

    /// Whoever `has_awaited` the cycle is to carry out the round too.
    pub fn owe_round(&mut self, has_awaited: bool) {
        IS_ROUND_OWED.set(chunks::are_enabled());
        if chunks::are_enabled() && has_awaited {
            concurrent::wait_for_tidying();
        }
    }

    pub fn take_owed_round(&mut self) -> Option<Reason> {
        (is_round_owed() && IS_ROUND_OWED.replace(false)).then_some(self.reason)
    }

    pub fn plan(&mut self, roots: &Roots, reason: Reason, may_spill: bool, gauge: &Gauge) {
        if !chunks::are_enabled() {
            return;
        }
        let recalls_all = matches!(reason, Reason::OutOfMemory { recalls: true, .. })
            && gauge.allow_recall(roots.pause);
        let is_near_limit = pacing::consult(|pacer, usage| pacer.is_near_limit(usage));
        let has_made_room = self.spiller.tidy(roots, recalls_all, is_near_limit);
        let scope = pacing::consult(|pacer, usage| pacer.plan_round(usage, reason, has_made_room));
        if let Some(scope) = scope.filter(|_| may_spill) {
            self.spiller.choose(roots, scope);
        }
        self.is_planned = true;
    }

    /// Spills what has been planned, if anything.
    pub fn carry_out(&mut self, world: &mut World) {
        if core::mem::take(&mut self.is_planned) {
            let round = self.spiller.carry_out(world);
            pacing::consult(|pacer, usage| pacer.after_round(usage, round));
        }
    }
}
