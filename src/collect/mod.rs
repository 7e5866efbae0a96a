//! Collecting: when, by which collector, and the cold side of allocation that leads to it.

pub mod allocate;
mod cycle;
pub mod lifecycle;
mod mark_dont_sweep;
mod mark_sweep;
mod pacing;
pub mod tracking;

use crate::config;
use crate::heap::footprint;
use crate::heap::sweep::{self, Census};
use crate::os::relaxed::Word;
use crate::os::signal::Blocked;
use crate::os::thread::on_stack;
use crate::os::zone::Region;
use crate::os::{KIB, Lock, cpu, process};
use crate::report::{stats, track};
use crate::roots::{Roots, blind};
use crate::world::World;
use pacing::Pacer;

const STACK_BYTES: usize = 1024 * KIB;

/// What a collector does with the garbage, once marking has left it condemned.
trait Collector {
    /// # Safety
    /// The world must be stopped.
    unsafe fn reclaim(&self, census: Census, live_bytes: usize);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// The heap has grown enough.
    Growth,
    /// A large heap has gone a long time without growing, and may be garbage by now.
    Checkup,
    Stress,
    OutOfMemory,
    Requested,
}

/// What only the collecting thread touches.
struct Machinery {
    world: World,
    roots: Roots,
    pacer: Pacer,
}

static MACHINERY: Lock<Machinery> = Lock::new(Machinery {
    world: World::new(),
    roots: Roots::new(),
    pacer: Pacer::new(),
});
static STACK: Region = Region::new();
static PAUSES: Word = Word::new(0);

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
    let Some(collector) = collector().filter(|_| PAUSES.get() == 0 && !track::is_interrupted())
    else {
        return false;
    };
    // A child of `vfork` could neither stop its parent's threads nor see their registers.
    if !blind::is_sandboxed() && !process::owns_memory() {
        return false;
    }
    // Declared first, so dropped last: a handler that never returns must not find the lock held.
    let _blocked;
    let machinery = &mut *MACHINERY.lock();
    if PAUSES.get() > 0 || !machinery.pacer.still_wants(reason) {
        return false;
    }
    let mut outcome = blind::check().and_then(|()| Ok(STACK.reserve(STACK_BYTES)?));
    if outcome.is_ok() {
        _blocked = Blocked::all();
        // SAFETY: the lock makes the stack ours, and it is far larger than a cycle needs.
        unsafe {
            on_stack(STACK.extent().end, |caller| {
                outcome = cpu::with_all_keys(|| cycle::run(machinery, collector, reason, caller));
            });
        }
    }
    if let Err(cause) = outcome {
        machinery.pacer.after_skip();
        stats::note_skipped(cause);
        track::note_skipped();
    }
    outcome.is_ok()
}

/// Collects, and returns the pages that this frees without waiting for allocation to find them.
pub fn collect_now() -> bool {
    lifecycle::start();
    let collected = collect(Reason::Requested);
    sweep::finish();
    footprint::trim();
    collected
}

/// Waits for a collection that is under way, and keeps others from starting.
pub fn pause() {
    let _idle = MACHINERY.lock();
    PAUSES.add(1);
}

pub fn resume() {
    let _idle = MACHINERY.lock();
    PAUSES.set(PAUSES.get().saturating_sub(1));
}
