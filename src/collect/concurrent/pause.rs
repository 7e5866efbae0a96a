//! A pause that tries to finish the marking.

use super::marker::{self, MARKING, Stage, TRACKING};
use super::obstacles;
use crate::base::{MIB, MILLISECOND};
use crate::collect::reclaim;
use crate::heap::LEAST_LEAK;
use crate::mark::{Candidates, Garbage};
use crate::os::{Errno, clock};
use crate::roots::kernel::epoll_sets::FINDINGS;
use crate::roots::kernel::io_uring;
use crate::roots::{Roots, SkipCause};
use crate::spill;
use crate::stats::marking::Obstacle;

/// How long a pause marks. It doubles after so many that did not finish, or some would never.
const DEADLINE: u64 = 2 * MILLISECOND;
const PAUSES_BEFORE_DOUBLING: u32 = 8;
/// It has no deadline once the thread has been outrun so often. Only the written pages are left by then.
const MOST_OUTRUN: u32 = 3;
/// New mappings with more than this in use are left to the thread, but only so many times.
const MOST_UNTRACKED: usize = 8 * MIB;
const MOST_NOMINATIONS: u32 = 8;

/// Whether marking is done, or why it cannot go on in this way, or in any.
pub type Attempt = Result<Result<bool, Obstacle>, SkipCause>;

#[derive(Default)]
pub struct Pauses {
    unfinished: u32,
    nominations: u32,
    has_kept_remembered: bool,
}

impl Pauses {
    /// One that `must_finish` has no deadline, and has the garbage judged too.
    pub fn attempt(&mut self, roots: &mut Roots, must_finish: bool) -> Attempt {
        if let Err(obstacle) = obstacles::of_roots(roots) {
            return Ok(Err(obstacle));
        }
        let (marking, mut tracking) = (&mut *MARKING.lock(), TRACKING.lock());
        let (coverage, candidates) = (marking.candidates.coverage(), &mut marking.candidates);
        let Ok(untracked_bytes) = tracking.survey(roots, false, |run| candidates.note_written(run))
        else {
            return Ok(Err(Obstacle::Failed));
        };
        if untracked_bytes > MOST_UNTRACKED && self.nominations < MOST_NOMINATIONS && !must_finish {
            self.nominations += 1;
            return Ok(Ok(false));
        }
        candidates.drop_freed_large();
        let mut workload = roots.visit_memory(candidates, tracking.covered())?;
        if !core::mem::replace(&mut self.has_kept_remembered, true) {
            spill::keep_remembered(candidates, coverage);
        }

        let allowed = DEADLINE << (self.unfinished / PAUSES_BEFORE_DOUBLING).min(16);
        let has_no_deadline = must_finish || marking.times_outrun >= MOST_OUTRUN;
        let deadline = || {
            if has_no_deadline {
                u64::MAX
            } else {
                clock::now() + allowed
            }
        };
        let mut is_done = drain(candidates, roots, deadline());
        if is_done == Ok(true) {
            workload.descriptors = visit_kernel(roots, candidates)?;
            is_done = drain(candidates, roots, deadline());
        }
        if is_done != Ok(true) {
            self.unfinished += 1;
            return Ok(is_done.map_err(|_| Obstacle::Failed));
        }

        if marking.stage == Stage::Marking && !must_finish {
            marking.stage = Stage::Judging;
            return Ok(Ok(false));
        }
        if marking.stage == Stage::Marking {
            marking.judge();
            if drain(&mut marking.candidates, roots, u64::MAX).is_err() {
                return Ok(Err(Obstacle::Failed));
            }
        }
        if coverage.is_full() {
            spill::forget_remembered(roots.pause, |it| marking.candidates.contains(it));
        }
        let cycle = marking.cycle.get_or_insert_default();
        workload.bytes += tracking.root_bytes;
        (cycle.roots, cycle.obstacle) = (workload, must_finish.then_some(Obstacle::Outrun));
        reclaim::prepare(roots, cycle.reclaimed_bytes >= LEAST_LEAK);
        Ok(Ok(true))
    }
}

fn visit_kernel(roots: &mut Roots, candidates: &mut Candidates) -> Result<usize, SkipCause> {
    // No ring is open, but the kernel may still be ending the requests of one that was.
    io_uring::scan(roots.mappings, candidates)?;
    let sets = FINDINGS.lock().sets();
    if let Some(sets) = sets {
        let descriptors =
            marker::while_reading(roots.pause, || roots.visit_kernel_except(&sets, candidates))?;
        if FINDINGS.lock().scan(candidates) {
            return Ok(descriptors);
        }
    }
    roots.visit_kernel(candidates)
}

/// Tells whether the work ran out before the time did.
fn drain(candidates: &mut Candidates, roots: &Roots, deadline: u64) -> Result<bool, Errno> {
    while candidates.step(roots.page_map.as_ref())? || candidates.retry_unread(roots.pause) {
        if clock::now() > deadline {
            return Ok(false);
        }
    }
    Ok(true)
}
