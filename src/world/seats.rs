//! Where a stopped thread waits. The collector reserves a seat and sends its number with the
//! signal; the thread's handler fills the seat in and sleeps until it is released.
//!
//! A signal can arrive long after its stop was abandoned, so a handler takes a seat only if that
//! seat names its thread at that moment.

use crate::os::clock::MILLISECOND;
use crate::os::relaxed::{Flag, U32, Word};
use crate::os::signal::{self, Context};
use crate::os::thread::{futex_wait, futex_wake, give_way};
use crate::os::zone::Region;
use crate::os::{Address, Errno, process, tls};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicI32, AtomicU32};

// A seat's state is one of these, or the id of the thread that it awaits.
const WITHDRAWN: i32 = 0;
const BEING_TAKEN: i32 = -1;
const TAKEN: i32 = -2;

struct Seat {
    state: AtomicI32,
    is_main: Flag,
    in_blocking_call: Flag,
    context: Word,
    control_block: Word,
    pending_signals: Word,
}

static SEATS: Region = Region::new();
static AWAITED: AtomicU32 = AtomicU32::new(0);
/// Stopped threads sleep until their gate changes. The main thread has the second to itself.
static GATES: [AtomicU32; 2] = [const { AtomicU32::new(0) }; 2];
static MAIN_IS_BACK: AtomicU32 = AtomicU32::new(0);
/// A thread that has yet to take a signal sent long ago. Asking again would only queue another.
static STUBBORN: U32 = U32::new(0);

#[derive(Clone, Copy)]
pub struct StoppedThread {
    pub context: Context,
    pub control_block: Address,
    pub pending_signals: u64,
}

fn seat(number: usize) -> Option<&'static Seat> {
    let mapped = SEATS.extent().len() / size_of::<Seat>();
    // SAFETY: the seat is mapped for good, and zeroes make a valid one.
    (number < mapped).then(|| unsafe { &*SEATS.base().as_ptr::<Seat>().add(number) })
}

pub fn stubborn() -> Option<i32> {
    Some(STUBBORN.get() as i32).filter(|&thread| thread != 0)
}

/// The collector's side. Only one may exist.
#[derive(Default)]
pub struct Seats {
    reserved: usize,
}

impl Seats {
    pub const fn new() -> Self {
        Self { reserved: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.reserved
    }

    fn all(&self) -> impl Iterator<Item = &'static Seat> {
        (0..self.reserved).filter_map(seat)
    }

    pub fn reserve(&mut self, thread: i32) -> Result<usize, Errno> {
        SEATS.reserve((self.reserved + 1) * size_of::<Seat>())?;
        let seat = seat(self.reserved).ok_or(Errno::NO_MEMORY)?;
        AWAITED.fetch_add(1, AcqRel);
        seat.state.store(thread, Release);
        self.reserved += 1;
        Ok(self.reserved - 1)
    }

    /// Stops waiting for a thread, unless it has just come.
    pub fn withdraw(&self, number: usize) {
        let awaits = |state| (state > 0).then_some(WITHDRAWN);
        if seat(number).is_some_and(|seat| seat.state.fetch_update(AcqRel, Acquire, awaits).is_ok())
        {
            AWAITED.fetch_sub(1, AcqRel);
        }
    }

    pub fn is_withdrawn(&self, number: usize) -> bool {
        seat(number).is_some_and(|seat| seat.state.load(Acquire) == WITHDRAWN)
    }

    /// Remembers `thread` as stubborn until its handler runs.
    pub fn give_up_on(&self, thread: i32) {
        STUBBORN.replace(thread as u32);
        if !self.awaited().any(|(_, awaited)| awaited == thread) {
            STUBBORN.set(0);
        }
    }

    /// Waits until all have come or the time is up, and returns how many have not.
    pub fn wait(&self, nanoseconds: u64) -> usize {
        if let awaited @ 1.. = AWAITED.load(Acquire) {
            futex_wait(&AWAITED, awaited, Some(nanoseconds));
        }
        AWAITED.load(Acquire) as usize
    }

    /// The seats still empty, each with its thread.
    pub fn awaited(&self) -> impl Iterator<Item = (usize, i32)> {
        self.all()
            .map(|seat| seat.state.load(Acquire))
            .enumerate()
            .filter(|&(_, state)| state > 0)
    }

    pub fn stopped(&self) -> impl Iterator<Item = StoppedThread> {
        self.all()
            .filter(|seat| seat.state.load(Acquire) == TAKEN)
            .map(|seat| StoppedThread {
                context: Context(Address(seat.context.get())),
                control_block: Address(seat.control_block.get()),
                pending_signals: seat.pending_signals.get() as u64,
            })
    }

    pub fn release_all(&mut self) {
        if self.reserved == 0 {
            return;
        }
        (0..self.reserved).for_each(|number| self.withdraw(number));
        while AWAITED.load(Acquire) > 0 {
            give_way();
        }
        // The kernel gives a signal for the process to the main thread if it can, and programs
        // count on that. So the main thread goes first, to take those that came during the pause.
        if let Some(main) = self
            .all()
            .find(|seat| seat.state.load(Acquire) == TAKEN && seat.is_main.get())
        {
            MAIN_IS_BACK.store(0, Release);
            open(&GATES[1]);
            if main.in_blocking_call.get() {
                futex_wait(&MAIN_IS_BACK, 0, Some(5 * MILLISECOND));
            }
        }
        open(&GATES[0]);
        self.reserved = 0;
    }
}

fn open(gate: &AtomicU32) {
    gate.fetch_add(1, Release);
    futex_wake(gate, u32::MAX);
}

/// The handler's side: waits out the pause, if seat `number` is this thread's. If it returns true,
/// the handler calls [`report_back`] once the thread has taken its waiting signals.
pub extern "C" fn sit(number: usize, context: Context, in_blocking_call: bool) -> bool {
    let me = process::thread_id();
    let seat = seat(number).filter(|seat| {
        seat.state
            .compare_exchange(me, BEING_TAKEN, AcqRel, Acquire)
            .is_ok()
    });
    if stubborn() == Some(me) {
        STUBBORN.set(0);
    }
    let Some(seat) = seat else { return false };
    let is_main = me == process::id();
    let gate = &GATES[usize::from(is_main)];
    let closed = gate.load(Acquire);
    seat.is_main.set(is_main);
    seat.in_blocking_call.set(in_blocking_call);
    seat.context.set(context.0.0);
    seat.control_block.set(tls::control_block().0);
    seat.pending_signals.set(signal::pending() as usize);
    seat.state.store(TAKEN, Release);
    if AWAITED.fetch_sub(1, AcqRel) == 1 {
        futex_wake(&AWAITED, 1);
    }
    while gate.load(Acquire) == closed {
        futex_wait(gate, closed, None);
    }
    is_main && in_blocking_call
}

pub extern "C" fn report_back() {
    MAIN_IS_BACK.store(1, Release);
    futex_wake(&MAIN_IS_BACK, 1);
}
