//! Which threads must not be stopped on their signal stacks: those whose stack is too small for the
//! handler, or is another thread's as well.
//!
//! Each thread describes its signal stack in a thread-local word, which therefore ends with it.
//!
//! Invariant: no thread changes its signal stack between the collector's reading of that word and
//! the signal's arrival. A thread first writes `UNFIT`, and then waits while `CHOOSING` is set. The
//! collector first sets `CHOOSING`, and then reads. So it sees `UNFIT`, or the thread waits.

use super::failure::Failure;
use crate::base::{Address, Extent};
use crate::os::clock::MICROSECOND;
use crate::os::glibc::{Layout, ListedThread, Unreadable};
use crate::os::{Errno, Map, futex, memory, process, tls};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU32, fence};

// The word is one of these, or the stack's top. `cshim/wrap/signal_stacks.c` mirrors them.
const NONE: usize = 0;
/// Also added to the top of a stack that was released, which other threads must still find shared.
const UNFIT: usize = 1;
/// Added to the top by a thread that has no other room for the handler.
const NEEDED: usize = 2;

fn top_of(description: usize) -> usize {
    description & !(UNFIT | NEEDED)
}

static ANY_DESCRIBED: AtomicBool = AtomicBool::new(false);
/// The id of the process, or zero. A child of `_Fork` may inherit its parent's, which nobody clears.
static CHOOSING: AtomicU32 = AtomicU32::new(0);

/// Comes before a change of this thread's signal stack. Returns the description that held so far.
pub extern "C" fn before_change() -> usize {
    let before = tls::SIGNAL_STACK.get();
    ANY_DESCRIBED.store(true, SeqCst);
    describe(UNFIT);
    before
}

/// A collector may have read the last description, so the thread must not go on to a small stack yet.
pub extern "C" fn describe(description: usize) {
    tls::SIGNAL_STACK.set(description);
    fence(SeqCst);
    while let chooser @ 1.. = CHOOSING.load(SeqCst)
        && chooser == process::id() as u32
    {
        futex::wait(&CHOOSING, chooser, Some(200 * MICROSECOND));
    }
}

/// Whether this thread's signal stack ends within `bytes` of `start`.
#[inline(always)]
pub fn ends_near(start: Address, bytes: usize) -> bool {
    tls::SIGNAL_STACK.get().wrapping_sub(start.0) <= bytes + NEEDED
}

/// Comes before `memory` is freed, after which this thread must not be stopped on it.
pub fn before_release(memory: Extent) {
    unsafe extern "C" {
        safe fn cgc_before_release(memory: Extent);
    }
    if cfg!(all(feature = "preload", not(test))) && ends_near(memory.start, memory.len()) {
        cgc_before_release(memory);
    }
}

/// Whether another thread may have a signal stack that ends at `top`.
pub extern "C" fn is_shared(top: usize) -> bool {
    let mut is_found = false;
    let outcome = for_each_described(|thread, description| {
        is_found |= thread.block != tls::control_block() && top_of(description) == top;
    });
    is_found || outcome.is_err()
}

/// May visit a thread more than once. Where glibc's lists cannot be had, it visits none.
///
/// A thread that is joined during a walk can cut it short, and those behind it would pass for having
/// no signal stack. So such a walk is repeated.
fn for_each_described(mut visit: impl FnMut(ListedThread, usize)) -> Result<(), Failure> {
    const ATTEMPTS: usize = 16;
    for _ in 0..ATTEMPTS {
        let Some(glibc) = Layout::find() else {
            return Ok(());
        };
        let mut copies = Ok(());
        let walk = glibc.for_each_thread(|thread| match description_of(thread) {
            Ok(NONE) => {}
            Ok(description) => visit(thread, description),
            Err(error) => copies = Err(Unreadable::Copy(error)),
        });
        match walk.and(copies) {
            Err(Unreadable::Changed) => {}
            Err(Unreadable::Copy(error)) if error.is_shortage() => {
                return Err(Failure::Refused(error));
            }
            _ => return Ok(()),
        }
    }
    Err(Failure::Uncounted)
}

fn description_of(thread: ListedThread) -> Result<usize, Errno> {
    if thread.id <= 0 {
        return Ok(NONE);
    }
    // The thread may end, and its storage be unmapped, at any moment.
    Ok(memory::copy_word(tls::SIGNAL_STACK.address_in(thread.block))?.unwrap_or(NONE))
}

/// Keeps threads from changing their signal stacks until dropped.
pub struct Frozen(());

impl Drop for Frozen {
    fn drop(&mut self) {
        CHOOSING.store(0, SeqCst);
    }
}

pub struct SignalStacks {
    /// How many threads use the stack with each top, and each thread's description. Tops are even,
    /// so a thread has an odd key.
    entries: Map<usize>,
}

impl SignalStacks {
    pub const fn new() -> Self {
        Self {
            entries: Map::new(),
        }
    }

    pub fn survey(&mut self) -> Result<Frozen, Failure> {
        CHOOSING.store(process::id() as u32, SeqCst);
        let frozen = Frozen(());
        let mut outcome = Ok(());
        self.entries.clear();
        if ANY_DESCRIBED.load(SeqCst) {
            for_each_described(|thread, description| {
                outcome = outcome.and_then(|()| self.record(thread.id, description));
            })?;
        }
        outcome.map(|()| frozen).map_err(Failure::Refused)
    }

    fn record(&mut self, thread: i32, description: usize) -> Result<(), Errno> {
        let known = self.entries.entry(key_of(thread))?;
        if *known != NONE {
            return Ok(());
        }
        *known = description;
        if description != UNFIT {
            *self.entries.entry(top_of(description))? += 1;
        }
        Ok(())
    }

    pub fn must_avoid(&mut self, thread: i32) -> bool {
        match self.entries.get_mut(key_of(thread)).copied() {
            None => false,
            Some(top) if top & UNFIT != 0 => true,
            Some(top) if top & NEEDED != 0 => false,
            Some(top) => self.entries.get_mut(top).is_some_and(|users| *users > 1),
        }
    }
}

fn key_of(thread: i32) -> usize {
    2 * thread as usize + 1
}
