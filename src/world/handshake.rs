//! The handshake by which a thread stops. The collector adds a request that names the thread, and
//! sends its number with the signal. The thread's handler answers it and parks until a gate opens.
//!
//! Invariant: a request reads `PARKED` only while its thread sleeps in the handler, with its
//! registers saved where the request says. A request leaves the state that names its thread by
//! one compare-and-swap, so either the handler answers it or the collector withdraws it, never
//! both. A signal that comes long after its stop was abandoned thus finds no request of its own,
//! or that of a later stop, which it may as well answer. The handler reads the gate before it
//! counts itself out of `awaited`, and gates open only once that is zero, so no opening is missed.

use crate::arch::Context;
use crate::base::Address;
use crate::base::relaxed::{Flag, U32, Word};
use crate::os::clock::{self, MICROSECOND, MILLISECOND};
use crate::os::region::Region;
use crate::os::signal;
use crate::os::thread::yield_now;
use crate::os::{Errno, futex, process, tls};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicI32, AtomicU32};

// A request's state is one of these, or the id of the thread that it awaits.
const WITHDRAWN: i32 = 0;
const PARKING: i32 = -1;
const PARKED: i32 = -2;

struct Request {
    state: AtomicI32,
    is_main: Flag,
    /// Where the handler learns what [`StoppedThread::note_on_own_stack`] says.
    on_own_stack: Word,
    context: Word,
    control_block: Word,
    pending_signals: Word,
}

/// What the collector and the handlers both use.
struct Shared {
    requests: Region,
    awaited: AtomicU32,
    /// Stopped threads sleep until their gate changes. The main thread has the second to itself.
    gates: [AtomicU32; 2],
    /// How many threads have confirmed since the last pause ended.
    resumed: AtomicU32,
    /// A thread that has yet to take a signal sent long ago. Asking again would only queue another.
    unresponsive: U32,
}

static SHARED: Shared = Shared {
    requests: Region::new(),
    awaited: AtomicU32::new(0),
    gates: [const { AtomicU32::new(0) }; 2],
    resumed: AtomicU32::new(0),
    unresponsive: U32::new(0),
};

#[derive(Clone, Copy)]
pub struct StoppedThread {
    pub context: Context,
    pub control_block: Address,
    pub pending_signals: u64,
    on_own_stack: Address,
}

impl StoppedThread {
    /// Tells the thread that it runs no coroutine, so that its stack has room for a wait.
    ///
    /// # Safety
    /// The thread must still be in its handler.
    pub unsafe fn note_on_own_stack(self) {
        // SAFETY: the caller's promise; the handler reads its flag only once its gate has opened.
        unsafe { self.on_own_stack.as_ptr::<bool>().write(true) };
    }
}

fn request(number: usize) -> Option<&'static Request> {
    // SAFETY: requests are mapped for good, and zeroes make a valid one.
    unsafe { SHARED.requests.item(number) }
}

pub fn unresponsive() -> Option<i32> {
    Some(SHARED.unresponsive.get() as i32).filter(|&thread| thread != 0)
}

/// The collector's side. Only one may exist.
pub struct Handshake {
    requests: usize,
    /// For how many more pauses the program counts as one that gets signals.
    signalled_pauses: u8,
}

impl Handshake {
    pub const fn new() -> Self {
        Self {
            requests: 0,
            signalled_pauses: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.requests
    }

    fn all(&self) -> impl Iterator<Item = &'static Request> {
        (0..self.requests).filter_map(request)
    }

    pub fn add_request(&mut self, thread: i32) -> Result<usize, Errno> {
        SHARED
            .requests
            .reserve((self.requests + 1) * size_of::<Request>())?;
        let request = request(self.requests).ok_or(Errno::NO_MEMORY)?;
        SHARED.awaited.fetch_add(1, AcqRel);
        request.state.store(thread, Release);
        self.requests += 1;
        Ok(self.requests - 1)
    }

    /// Stops waiting for a thread, unless it has just come.
    pub fn withdraw(&self, number: usize) {
        let awaits = |state| (state > 0).then_some(WITHDRAWN);
        if request(number)
            .is_some_and(|request| request.state.fetch_update(AcqRel, Acquire, awaits).is_ok())
        {
            SHARED.awaited.fetch_sub(1, AcqRel);
        }
    }

    pub fn is_withdrawn(&self, number: usize) -> bool {
        request(number).is_some_and(|request| request.state.load(Acquire) == WITHDRAWN)
    }

    /// Remembers `thread` as unresponsive until its handler runs.
    pub fn give_up_on(&self, thread: i32) {
        SHARED.unresponsive.replace(thread as u32);
        if !self.awaited().any(|(_, awaited)| awaited == thread) {
            SHARED.unresponsive.set(0);
        }
    }

    /// Waits until all have come or the time is up, and returns how many have not.
    pub fn wait(&self, nanoseconds: u64) -> usize {
        if let awaited @ 1.. = SHARED.awaited.load(Acquire) {
            futex::wait(&SHARED.awaited, awaited, Some(nanoseconds));
        }
        SHARED.awaited.load(Acquire) as usize
    }

    /// The requests not yet answered, each with its thread.
    pub fn awaited(&self) -> impl Iterator<Item = (usize, i32)> {
        self.all()
            .map(|request| request.state.load(Acquire))
            .enumerate()
            .filter(|&(_, state)| state > 0)
    }

    pub fn stopped(&self) -> impl Iterator<Item = StoppedThread> {
        self.all()
            .filter(|request| request.state.load(Acquire) == PARKED)
            .map(|request| StoppedThread {
                context: Context(Address(request.context.get())),
                control_block: Address(request.control_block.get()),
                pending_signals: request.pending_signals.get() as u64,
                on_own_stack: Address(request.on_own_stack.get()),
            })
    }

    pub fn release_all(&mut self) {
        if self.requests == 0 {
            return;
        }
        (0..self.requests).for_each(|number| self.withdraw(number));
        while SHARED.awaited.load(Acquire) > 0 {
            yield_now();
        }
        SHARED.resumed.store(0, Release);
        // The kernel gives a signal for the process to the main thread if it can, and programs
        // count on that. So the main thread goes first, to take those that came during the pause.
        let parked = || {
            self.all()
                .filter(|request| request.state.load(Acquire) == PARKED)
        };
        signal::reserve_for_main(0);
        if let Some(main) = parked().find(|request| request.is_main.get()) {
            // SAFETY: the thread stays in its handler until its gate opens.
            signal::reserve_for_main(!unsafe { Context(Address(main.context.get())).mask() });
            open(&SHARED.gates[1]);
            if signal::program_has_handlers() {
                await_resumed(1);
            }
        }
        open(&SHARED.gates[0]);
        // A thread that lags snatches later signals too, as it unblocks them. To wait for every
        // thread's turn on a processor is slow, and most programs with handlers get hardly a signal.
        let threads = parked().count();
        if signal::cgc_has_handler_returned() {
            self.signalled_pauses = 16;
        }
        if self.signalled_pauses > 0 {
            self.signalled_pauses -= 1;
            await_resumed(threads);
        }
        self.requests = 0;
    }
}

/// Polls: to wake the collector could cost a thread its processor just before it unblocks signals.
fn await_resumed(threads: usize) {
    let deadline = clock::now() + 20 * MILLISECOND;
    loop {
        let resumed = SHARED.resumed.load(Acquire);
        if resumed as usize >= threads || clock::now() > deadline {
            return;
        }
        futex::wait(&SHARED.resumed, resumed, Some(20 * MICROSECOND));
    }
}

fn open(gate: &AtomicU32) {
    gate.fetch_add(1, Release);
    futex::wake(gate, u32::MAX);
}

/// The handler's side: waits out the pause, if request `number` is this thread's. If it returns true,
/// the handler calls [`confirm_resumed`] as the thread is about to take signals again.
pub extern "C" fn park(number: usize, context: Context, on_own_stack: *mut bool) -> bool {
    let me = process::thread_id();
    let request = request(number).filter(|request| {
        request
            .state
            .compare_exchange(me, PARKING, AcqRel, Acquire)
            .is_ok()
    });
    if unresponsive() == Some(me) {
        SHARED.unresponsive.set(0);
    }
    let Some(request) = request else { return false };
    let is_main = me == process::id();
    let gate = &SHARED.gates[usize::from(is_main)];
    let closed = gate.load(Acquire);
    request.is_main.set(is_main);
    request.on_own_stack.set(Address::of(on_own_stack).0);
    request.context.set(context.0.0);
    request.control_block.set(tls::control_block().0);
    request.pending_signals.set(signal::pending() as usize);
    request.state.store(PARKED, Release);
    if SHARED.awaited.fetch_sub(1, AcqRel) == 1 {
        futex::wake(&SHARED.awaited, 1);
    }
    while gate.load(Acquire) == closed {
        futex::wait(gate, closed, None);
    }
    if !is_main {
        signal::give_way_to_main();
    }
    true
}

pub extern "C" fn confirm_resumed() {
    SHARED.resumed.fetch_add(1, Release);
}
