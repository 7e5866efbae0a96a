//! A cycle that is marked beside the running program, by tracking its writes.
//!
//! 1. A first pause decides on it, and starts the `marker` thread. That protects the heap and the large
//!    mappings, chooses the candidates, marks, and rescans what is written meanwhile.
//! 2. A pause tries to finish. It takes the written pages, registers, stacks and small mappings, and last
//!    what the kernel holds. At its deadline it lets go, and the thread goes on.
//! 3. The thread has the garbage judged, and another pause must finish.
//! 4. The program's threads free the garbage, a little at a time, as they allocate.
//!
//! `mark::Candidates` says why that is sound.

mod dense;
pub(super) mod marker;
pub mod obstacles;
mod pause;
mod tracking;

pub use marker::{interrupt, throttle, wait_for_tidying};

use super::{judge, pacing};
use crate::base::relaxed::Word;
use crate::base::{Address, MICROSECOND};
use crate::config;
use crate::heap::origin::Origin;
use crate::heap::{self, Coverage, footprint, unstopped};
use crate::os::{Lock, clock, fork, thread};
use crate::pace::{Reason, Residence, Room};
use crate::roots::kernel::epoll_sets::{FINDINGS, Findings};
use crate::roots::{Roots, SkipCause, skip};
use crate::spare::{Sparing, hidden};
use crate::stats::marking::{Obstacle, Way};
use crate::stats::{self, Cycle};
use crate::world::{Pause, budgets};
use marker::{Baton, MARKING, Marking, Stage, TRACKING};
use pause::{Attempt, Pauses};
use tracking::Tracking;

/// How long a thread of the program frees garbage at a time.
const SLICE: u64 = 300 * MICROSECOND;
/// After so many cycles in a row without a result, the next stops the world.
const MOST_LOST: u8 = 3;

/// The most that a thread may allocate before it looks whether a cycle waits for it.
static BUDGET: Word = Word::new(usize::MAX);

#[inline]
pub fn budget() -> usize {
    BUDGET.get() >> if marker::is_throttling() { 5 } else { 0 }
}

#[inline(always)]
pub fn waits_for_program() -> bool {
    Baton::waits_for_program()
}

pub fn wait_for_marker() {
    marker::wait_for_baton(false);
}

/// For when there is no thread, as in a forked child. The rest is cleared away by [`Concurrent::end`].
pub fn forget() {
    Baton::reset();
    BUDGET.set(usize::MAX);
    unstopped::release_mappings();
}

/// How long the caller can wait for the cycle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// It only does what is asked of it.
    None,
    /// It waits for the end, while the other threads run.
    Awaited,
    /// The heap may grow no further, so the rest is done in one pause.
    Now,
}

struct Job {
    process: usize,
    started: u64,
    pauses: Pauses,
    /// How far the garbage has been freed, and its size so far.
    reclaimed: (Address, usize),
}

pub struct Concurrent {
    job: Option<Job>,
    /// Why the next cycle must stop the world.
    excuse: Option<Obstacle>,
    lost_in_a_row: u8,
}

impl Concurrent {
    pub const fn new() -> Self {
        Self {
            job: None,
            excuse: None,
            lost_in_a_row: 0,
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.job.is_some()
    }

    /// Has the next cycle stop the world.
    pub fn insist(&mut self) {
        self.excuse.get_or_insert(Obstacle::Interrupted);
    }

    pub fn take_excuse(&mut self) -> Result<(), Obstacle> {
        self.excuse.take().map_or(Ok(()), Err)
    }

    /// Begins a cycle, in its first pause. The last one must have been [ended](Self::end).
    pub fn begin(
        &mut self,
        roots: &Roots,
        reason: Reason,
        coverage: Coverage,
        residence: Residence,
        room: Room,
    ) -> Result<(), Obstacle> {
        obstacles::of_roots(roots)?;
        let (heap, mut tracking) = (heap::extent(), TRACKING.lock());
        tracking.reset(heap);
        tracking
            .survey(roots, true, drop)
            .map_err(|_| Obstacle::Failed)?;
        drop(tracking);
        let body = move || marker::run(heap, coverage);
        // SAFETY: it borrows nothing, and uses no thread-local storage.
        unsafe { self.launch(roots.pause, Way::Concurrent, reason, residence, room, body) }?;
        marker::wait_for_own_descriptors();
        Ok(())
    }

    /// Has the thread run `body`, which must pass the baton on and release the heap's mappings.
    ///
    /// # Safety
    /// `body` must use no thread-local storage, and what it borrows must last.
    pub unsafe fn launch(
        &mut self,
        pause: &Pause,
        way: Way,
        reason: Reason,
        residence: Residence,
        room: Room,
        body: impl FnOnce(),
    ) -> Result<(), Obstacle> {
        let mut marking = MARKING.lock();
        (marking.stage, marking.reason, marking.room) = (Stage::Marking, reason, room);
        (marking.judged_bytes, marking.has_spared) = (footprint::in_use(), false);
        marking.times_outrun = 0;
        marking.cycle = Some(Cycle {
            way,
            ..Cycle::default()
        });
        drop(marking);
        unstopped::hold_mappings(pause);
        // SAFETY: no thread is left, and the rest is the caller's promise.
        if unsafe { marker::start(body) }.is_err() {
            unstopped::release_mappings();
            return Err(Obstacle::Failed);
        }
        BUDGET.set(pacing::consult(|pacer, usage| {
            pacer.begin_marking(usage, residence)
        }));
        budgets::end_all(pause);
        let started = clock::now() - pause.length() as u64;
        self.job = Some(Job {
            process: fork::owner(),
            started,
            pauses: Pauses::default(),
            reclaimed: (Address::NULL, 0),
        });
        Ok(())
    }

    /// Does the program's part of the cycle. `in_pause` runs its argument on the roots, with the world
    /// stopped. Tells whether the cycle has come to a result.
    pub fn advance(
        &mut self,
        urgency: Urgency,
        mut in_pause: impl InPause,
    ) -> Result<bool, SkipCause> {
        while let Some(job) = self.job.as_mut().filter(|it| it.process == fork::owner()) {
            if urgency != Urgency::None {
                marker::wait_for_baton(urgency == Urgency::Now);
            }
            match Baton::now() {
                Baton::Offered if Baton::Offered.pass_to(Baton::Pause) => {
                    let outcome =
                        in_pause(&mut |roots| job.pauses.attempt(roots, urgency == Urgency::Now));
                    Baton::Pause.pass_to(match outcome {
                        Ok(Ok(true)) => Baton::Reclaiming,
                        Ok(Ok(false)) => Baton::Marker,
                        _ => Baton::Failed,
                    });
                    if let Err(obstacle) = outcome.inspect_err(|_| self.end())? {
                        self.excuse = Some(obstacle);
                        break;
                    }
                }
                Baton::Offered | Baton::Marker if thread::background().is_some() => {}
                // Whoever turns collection off may fear for what has been found.
                Baton::Reclaiming if skip::DISABLED.get() != 0 => {
                    Baton::Reclaiming.pass_to(Baton::Interrupted);
                    self.end();
                    return Err(SkipCause::Disabled);
                }
                Baton::Reclaiming if self.reclaim_some() => return Ok(true),
                Baton::Reclaiming => {}
                Baton::Failed => {
                    let told = MARKING.lock().cycle.and_then(|it| it.obstacle);
                    self.excuse = told.or(Some(Obstacle::Failed));
                    break;
                }
                _ => {
                    self.lost_in_a_row += 1;
                    if urgency != Urgency::None || self.lost_in_a_row >= MOST_LOST {
                        (self.excuse, self.lost_in_a_row) = (Some(Obstacle::Interrupted), 0);
                    }
                    break;
                }
            }
            if urgency == Urgency::None {
                return Ok(false);
            }
        }
        self.end();
        Ok(false)
    }

    /// Tells whether that was the last of the garbage.
    fn reclaim_some(&mut self) -> bool {
        let (Some(job), mut marking) = (&mut self.job, MARKING.lock()) else {
            return false;
        };
        let (deadline, poisons) = (clock::now() + SLICE, config::get().stress.is_some());
        let has_spared = marking.has_spared;
        let is_kept = |it: Origin| has_spared && (!it.is_leaking() || hidden::is_protected(it));
        // SAFETY: the baton has come to this by a pause that finished.
        while let Some(bytes) = unsafe {
            marking
                .candidates
                .reclaim(&mut job.reclaimed.0, 512, poisons, is_kept)
        } {
            job.reclaimed.1 += bytes;
            if clock::now() > deadline {
                return false;
            }
        }
        let mut cycle = marking.cycle.take().unwrap_or_default();
        cycle.reclaimed_bytes = job.reclaimed.1;
        cycle.live_bytes = footprint::in_use().saturating_sub(cycle.spared_bytes);
        cycle.unjudged_bytes =
            (footprint::in_use() + cycle.reclaimed_bytes).saturating_sub(marking.judged_bytes);
        cycle.length = clock::now() - job.started;
        marking.candidates.release();
        pacing::after_collection(marking.reason, &cycle);
        (self.job, self.lost_in_a_row) = (None, 0);
        BUDGET.set(usize::MAX);
        Baton::Reclaiming.pass_to(Baton::Nobody);
        stats::note_collection(&cycle);
        true
    }

    /// Leaves no cycle and no thread. Garbage that has been found is still freed.
    pub fn end(&mut self) {
        let is_forked = self
            .job
            .as_ref()
            .is_some_and(|job| job.process != fork::owner());
        while !is_forked && Baton::now() == Baton::Reclaiming && !self.reclaim_some() {}
        marker::interrupt();
        // The thread of the last cycle may have been tidying up as the process was copied.
        renew(&TRACKING, Tracking::new);
        if is_forked {
            renew(&MARKING, Marking::new);
            renew(&FINDINGS, Findings::new);
            renew(&judge::SPARING, Sparing::new);
        }
        if self.job.take().is_some() {
            MARKING.lock().candidates.release();
            pacing::consult(|pacer, usage| pacer.abandon_marking(usage));
        }
        forget();
    }
}

pub trait InPause: FnMut(&mut dyn FnMut(&mut Roots) -> Attempt) -> Attempt {}
impl<F: FnMut(&mut dyn FnMut(&mut Roots) -> Attempt) -> Attempt> InPause for F {}

/// Starts a value anew if a thread that a fork has left behind was working on it.
pub(super) fn renew<T>(lock: &Lock<T>, new: fn() -> T) {
    if lock.try_lock().is_none() {
        // SAFETY: there is no marker, and the collector's lock keeps other threads away.
        unsafe { lock.raw.unlock() };
        *lock.lock() = new();
    }
}
