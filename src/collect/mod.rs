//! Collecting: whose turn it is, and on which stack. `cycle` has the order of the phases.

mod collectors;
pub mod concurrent;
mod cycle;
mod gauge;
mod judge;
mod locks;
pub mod pacing;
mod plan;
mod reclaim;
pub mod snapshot;
mod spilling;
mod trace;

pub use locks::with_all as with_all_locks;

use crate::arch::cpu;
use crate::arch::stack::{SavedRegisters, on_stack};
use crate::base::KIB;
use crate::base::relaxed::Flag;
use crate::os::region::Region;
use crate::os::signal::{self, Deferred};
use crate::os::{Guard, Lock, clock, fork, memory, sandbox, thread};
use crate::pace::Reason;
use crate::roots::{self, SkipCause};
use crate::stats::counters::COUNTS;
use crate::world::World;
use crate::{heap, profile, spill, stats};
use concurrent::Urgency;
use cycle::Workspace;

const STACK_BYTES: usize = 512 * KIB;

static WORKSPACE: Lock<Workspace> = Lock::new(Workspace::new());
static STACK: Region = Region::new();

/// Runs a collection, unless another thread's has just served the same purpose.
/// Tells whether one ran to its end, or has begun beside the program. A requested one is awaited.
#[cold]
#[inline(never)]
pub fn collect(reason: Reason) -> bool {
    // A child of `vfork` could neither stop its parent's threads nor see their registers.
    if collectors::chosen().is_none()
        || COUNTS.suspensions.get() > 0
        || profile::is_interrupted()
        || !sandbox::is_active() && !fork::owns_memory()
    {
        return false;
    }
    let mut turn = Turn::take();
    let is_done = turn.collect(reason);
    if reason != Reason::Requested || !is_done || !turn.workspace.concurrent.is_under_way() {
        return is_done;
    }
    // Not earlier, since the turn may also have brought the cycle before to its end.
    let before = COUNTS.collections.get();
    // The wait is outside the turn, so that handlers run and other threads may fork meanwhile.
    while turn.workspace.concurrent.is_under_way()
        && COUNTS.collections.get() == before
        && COUNTS.suspensions.get() == 0
    {
        drop(turn);
        concurrent::wait_for_marker();
        turn = Turn::take();
        turn.advance();
    }
    if COUNTS.collections.get() == before {
        turn.workspace.concurrent.insist();
        return turn.collect(reason);
    }
    drop(turn);
    concurrent::wait_for_tidying();
    if spilling::is_round_owed() {
        Turn::take().advance();
    }
    true
}

/// Does what a cycle that runs beside the program waits for. Called where a collection may start.
#[inline(always)]
pub fn poll() {
    #[cold]
    #[inline(never)]
    fn attend() {
        if let Some(mut turn) = Turn::try_take() {
            turn.advance();
        }
    }
    concurrent::throttle();
    if concurrent::waits_for_program() || spilling::is_round_owed() {
        attend();
    }
}

/// The right to collect. While it is held, no other thread collects, forks or installs a filter.
pub struct Turn {
    workspace: Guard<'static, Workspace>,
    /// Dropped last: a handler that never returns must not find the lock held.
    deferred: Option<Deferred>,
}

impl Turn {
    fn take() -> Self {
        Self {
            workspace: WORKSPACE.lock(),
            deferred: None,
        }
    }

    /// Does what a cycle that runs beside the program waits for.
    fn advance(&mut self) {
        if COUNTS.suspensions.get() == 0 {
            self.run(Ok(()), |workspace, caller| {
                workspace.advance(Urgency::None, caller)?;
                workspace.spill(caller)
            });
        }
    }

    /// Leaves no cycle running beside the program.
    pub fn end_cycle(&mut self) {
        if self.workspace.concurrent.is_under_way() {
            self.run(Ok(()), |workspace, _| {
                workspace.concurrent.end();
                Ok(())
            });
        }
    }

    /// Never waits, and keeps the program's handlers away until the turn is over.
    pub fn try_take() -> Option<Self> {
        let workspace = WORKSPACE.try_lock()?;
        let may_work = !profile::is_interrupted() && !sandbox::is_active() && fork::owns_memory();
        may_work.then(|| Self {
            workspace,
            deferred: Some(Deferred::all()),
        })
    }

    #[inline(always)]
    pub fn collect(&mut self, reason: Reason) -> bool {
        let Some(collector) = collectors::chosen().filter(|_| {
            COUNTS.suspensions.get() == 0
                && pacing::consult(|pacer, usage| pacer.is_due(usage, reason))
        }) else {
            return false;
        };
        self.run(roots::forecast(), |workspace, caller| {
            workspace.collect(collector, reason, caller)?;
            workspace.spill(caller)
        })
    }

    /// Runs `body` on the collector's stack, unless the `forecast` is bad. Tells whether all went well.
    #[inline(always)]
    fn run(
        &mut self,
        forecast: Result<(), SkipCause>,
        mut body: impl FnMut(&mut Workspace, &SavedRegisters) -> Result<(), SkipCause>,
    ) -> bool {
        let workspace = &mut *self.workspace;
        let mut outcome = forecast.and_then(|()| Ok(STACK.reserve(STACK_BYTES)?));
        if outcome.is_ok() {
            self.deferred.get_or_insert_with(Deferred::all);
            // SAFETY: the lock makes the stack ours, and it is far larger than a cycle needs.
            unsafe {
                on_stack(STACK.extent().end, |caller| {
                    outcome = cpu::with_all_keys(|| body(workspace, caller))
                });
                // Without a leak the next collection is far off. Near a limit every page counts.
                let is_wanted = heap::is_leaking() && !heap::footprint::is_cramped();
                if outcome.is_ok() && !is_wanted && !workspace.concurrent.is_under_way() {
                    let _ = memory::advise(STACK.extent(), libc::MADV_DONTNEED);
                }
            }
        }
        if let Err(cause) = outcome {
            concurrent::interrupt();
            pacing::consult(|pacer, usage| pacer.after_skip(usage));
            stats::note_skipped(cause);
            profile::note_skipped(&cause);
        }
        outcome.is_ok()
    }
}

/// Measures the room below the limits.
#[cold]
pub fn look() {
    pacing::consult(|pacer, usage| pacer.limits.put_off_look(usage));
    if_free(|workspace, _| workspace.gauge.look());
}

/// Takes back what waiting threads have in their caches, also in a program that needs no collection.
#[cold]
pub fn strip_caches() {
    heap::cache::capacity::settle();
    if_free(|workspace, caller| _ = cpu::with_all_keys(|| workspace.strip_caches(caller)));
}

/// Runs `body` in a turn and on the collector's stack, if a collection could start now.
#[inline(never)]
fn if_free(body: fn(&mut Workspace, &SavedRegisters)) {
    if collectors::chosen().is_some()
        && let Some(mut turn) = Turn::try_take()
        && COUNTS.suspensions.get() == 0
        && roots::forecast().is_ok()
        && STACK.reserve(STACK_BYTES).is_ok()
    {
        // SAFETY: as in `Turn::collect`.
        unsafe {
            on_stack(STACK.extent().end, |caller| {
                body(&mut turn.workspace, caller)
            })
        };
    }
}

/// Runs `body` between collections on the collector's stack, which one must have made, and with no
/// handler of the program's. It gets no world if that cannot be arranged.
pub fn with_world(mut body: impl FnMut(Option<&mut World>)) {
    let _deferred;
    // Behind a filter there is no keeping a handler away.
    let may_defer = !sandbox::is_active() || !signal::program_has_handlers();
    let Some(mut workspace) = may_defer.then(wait_until_idle).flatten() else {
        return body(None);
    };
    _deferred = Deferred::all();
    // SAFETY: as in `Turn::collect`.
    unsafe { on_stack(STACK.extent().end, |_| body(Some(&mut workspace.world))) };
}

/// Waits for a collection that is under way, and keeps others from starting.
pub fn suspend() {
    let _idle = WORKSPACE.lock();
    COUNTS.suspensions.add(1);
}

pub fn resume() {
    let _idle = WORKSPACE.lock();
    COUNTS.suspensions.adjust(|it| it.saturating_sub(1));
}

/// Keeps collections away until the result is dropped, for calls that take no lock on glibc.
///
/// Those may come from a signal handler that has interrupted what the lock's holder waits for, or
/// from a child of `_Fork` or `clone` that lacks the holder. So the wait ends with `None` after three
/// seconds, and later ones at once. The seconds start over while a round of spilling gets on, which
/// ends however long it takes.
pub fn hold_off() -> Option<impl Sized> {
    wait_until_idle()
}

fn wait_until_idle() -> Option<Guard<'static, Workspace>> {
    static GAVE_UP: Flag = Flag::new(false);
    let idle = WORKSPACE.try_lock().or_else(|| {
        if thread::is_alone() {
            return Some(WORKSPACE.lock());
        }
        // Not even one wait then: a filter that was made for a lone thread may forbid `futex`.
        let is_hopeless = GAVE_UP.get() && !spill::is_at_work() || thread::count() == Some(1);
        let patience = if is_hopeless { 0 } else { 3 * clock::SECOND };
        WORKSPACE.lock_within(patience, spill::is_at_work)
    });
    GAVE_UP.set(idle.is_none());
    idle
}

/// Runs `body` between collections, if [`hold_off`] finds such a time.
pub fn if_idle(body: impl FnOnce()) {
    hold_off().inspect(|_| body());
}

/// Waits for a collection that is under way, and takes every lock.
pub fn lock_all() {
    WORKSPACE.raw.lock();
    locks::lock_all();
}

/// # Safety
/// Must follow [`lock_all`].
pub unsafe fn unlock_all() {
    // SAFETY: the caller's promise.
    unsafe {
        locks::unlock_all();
        WORKSPACE.raw.unlock();
    }
}
