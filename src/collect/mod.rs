//! Collecting: when, and by which collector.

mod building;
mod collector;
mod cycle;
mod limits;
mod locks;
mod mark_dont_sweep;
mod mark_sweep;
pub(crate) mod pacing;
pub(crate) mod sparing;
pub(crate) mod spill;

pub use locks::with_all as with_all_locks;
pub use pacing::Reason;

use crate::arch::cpu;
use crate::arch::stack::on_stack;
use crate::base::relaxed::{Flag, Word};
use crate::base::{Extent, KIB};
use crate::heap::{bars, spilled};
use crate::os::region::Region;
use crate::os::signal::{self, Deferred};
use crate::os::{Guard, Lock, clock, confinement, fork, memory, thread};
use crate::roots::{self, skip};
use crate::{config, heap, profile, stats};
use collector::Collector;
use cycle::Context;

const STACK_BYTES: usize = 512 * KIB;

static CONTEXT: Lock<Context> = Lock::new(Context::new());
static STACK: Region = Region::new();
/// Calls of [`pause`] that [`resume`] has not followed.
pub static PAUSES: Word = Word::new(0);

fn collector() -> Option<&'static dyn Collector> {
    match config::get().collector {
        config::Collector::MarkDontSweep => Some(&mark_dont_sweep::MarkDontSweep),
        config::Collector::MarkSweep => Some(&mark_sweep::MarkSweep),
        config::Collector::None => None,
    }
}

/// Runs a collection, unless another thread's has just served the same purpose.
/// Tells whether one ran to its end.
#[cold]
#[inline(never)]
pub fn collect(reason: Reason) -> bool {
    // A child of `vfork` could neither stop its parent's threads nor see their registers.
    if collector().is_none()
        || PAUSES.get() > 0
        || profile::is_interrupted()
        || !skip::is_sandboxed() && !fork::owns_memory()
    {
        return false;
    }
    let mut turn = Turn {
        context: CONTEXT.lock(),
        deferred: None,
    };
    turn.collect(reason)
}

/// The right to collect. While it is held, no other thread collects, forks or installs a filter.
pub struct Turn {
    context: Guard<'static, Context>,
    /// Dropped last: a handler that never returns must not find the lock held.
    deferred: Option<Deferred>,
}

impl Turn {
    /// Never waits, and keeps the program's handlers away until the turn is over.
    pub fn try_take() -> Option<Self> {
        let context = CONTEXT.try_lock()?;
        let may_work = !profile::is_interrupted() && !skip::is_sandboxed() && fork::owns_memory();
        may_work.then(|| Self {
            context,
            deferred: Some(Deferred::all()),
        })
    }

    #[inline(always)]
    pub fn collect(&mut self, reason: Reason) -> bool {
        let Some(collector) = collector().filter(|_| PAUSES.get() == 0 && pacing::is_due(reason))
        else {
            return false;
        };
        let context = &mut *self.context;
        let mut outcome = roots::forecast().and_then(|()| Ok(STACK.reserve(STACK_BYTES)?));
        if outcome.is_ok() {
            self.deferred.get_or_insert_with(Deferred::all);
            // SAFETY: the lock makes the stack ours, and it is far larger than a cycle needs.
            unsafe {
                on_stack(STACK.extent().end, |caller| {
                    outcome = cpu::with_all_keys(|| cycle::run(context, collector, reason, caller));
                    if outcome.is_ok() {
                        context.spill();
                    }
                });
                // Without a leak the next collection is far off.
                if outcome.is_ok() && !heap::is_leaking() {
                    let _ = memory::advise(STACK.extent(), libc::MADV_DONTNEED);
                }
            }
        }
        if let Err(cause) = outcome {
            context.pacer.after_skip();
            stats::note_skipped(cause);
            profile::note_skipped(&cause);
        }
        outcome.is_ok()
    }
}

/// Called before the program changes the pages of `extent`. `emptying` is the advice by which it
/// empties them, or zero. A change that `is_lasting` does not show in /proc. Returns the count for
/// [`bars::after_calls`].
pub extern "C" fn unspill(extent: Extent, emptying: i32, is_lasting: bool) -> usize {
    let in_heap = spilled::is_enabled().then(|| extent.intersect(heap::extent()));
    let Some(extent) = in_heap.filter(|it| !it.is_empty()) else {
        return 0;
    };
    let flags = bars::before_call(extent, is_lasting);
    if flags & (spilled::SPILLED | spilled::CHOSEN) != 0 {
        confinement::look_for_unseen_filter();
        recall(extent, spill::Effect::of(extent, emptying, flags));
    }
    1
}

fn recall(extent: Extent, effect: spill::Effect) {
    let _deferred;
    // Behind a filter there is no keeping a handler away from a chunk that is half copied.
    let may_copy = !skip::is_sandboxed() || !signal::program_has_handlers();
    let Some(mut context) = may_copy.then(wait_until_idle).flatten() else {
        return spill::recall_for_call(None, extent, effect);
    };
    _deferred = Deferred::all();
    // SAFETY: as in `collect`, which has made the stack before it chose any chunk.
    unsafe {
        on_stack(STACK.extent().end, |_| {
            spill::recall_for_call(Some(&mut context.world), extent, effect)
        })
    };
}

/// Waits for a collection that is under way, and keeps others from starting.
pub fn pause() {
    let _idle = CONTEXT.lock();
    PAUSES.add(1);
}

pub fn resume() {
    let _idle = CONTEXT.lock();
    PAUSES.set(PAUSES.get().saturating_sub(1));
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

fn wait_until_idle() -> Option<Guard<'static, Context>> {
    static GAVE_UP: Flag = Flag::new(false);
    let idle = CONTEXT.try_lock().or_else(|| {
        if thread::is_alone() {
            return Some(CONTEXT.lock());
        }
        // Not even one wait then: a filter that was made for a lone thread may forbid `futex`.
        let is_hopeless = GAVE_UP.get() && !spill::is_at_work() || thread::count() == Some(1);
        let patience = if is_hopeless { 0 } else { 3 * clock::SECOND };
        CONTEXT.lock_within(patience, spill::is_at_work)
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
    CONTEXT.lock_unguarded();
    locks::lock_all();
}

/// # Safety
/// Must follow [`lock_all`].
pub unsafe fn unlock_all() {
    // SAFETY: the caller's promise.
    unsafe {
        locks::unlock_all();
        CONTEXT.unlock();
    }
}
