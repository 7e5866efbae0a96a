//! The thread that marks beside the program, and the baton that says who works on the marking.
//!
//! The thread never stops the world. When it has caught up with the program's writes it *offers* the
//! baton, and the next of the program's threads to pass through the cold path of `malloc` makes a pause.
//!
//! Invariant: the thread takes no lock that the program's threads may wait for, and has descriptors of
//! its own. So `fork` need not wait for it, and anyone may wait for it to end. The locks below only give
//! access: the baton keeps their users apart.

use super::tracking::Tracking;
use crate::base::relaxed::{Flag, Word};
use crate::base::{Extent, KIB, MICROSECOND, MILLISECOND, SECOND, Stopped};
use crate::collect::judge;
use crate::config;
use crate::heap::state::Flags;
use crate::heap::{Coverage, chunks, footprint, unstopped};
use crate::mark::{Candidates, Garbage};
use crate::os::pages::PageMap;
use crate::os::region::Region;
use crate::os::thread::{self, Descriptors};
use crate::os::writes::WriteTracker;
use crate::os::{Errno, Lock, clock, futex, proxy};
use crate::pace::{Reason, Room};
use crate::roots::kernel::epoll_sets;
use crate::spare;
use crate::stats::Cycle;
use crate::stats::log;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const STACK_BYTES: usize = 512 * KIB;
/// A backlog that a pause can clear, by the time that it takes.
const SMALL_BACKLOG: u64 = MILLISECOND;
/// Each pass that does not halve the backlog doubles this wait, a few times.
const LEAST_THROTTLE: u64 = 50 * MICROSECOND;
const MOST_PASSES_IN_VAIN: u32 = 6;
/// The thread gives up on a program that makes no pause for so long. One that then goes on is merely
/// slow, and is given longer the next time.
const LEAST_PATIENCE: u64 = 2 * SECOND;
const MOST_PATIENCE: u64 = 128 * SECOND;
const INTERRUPTED: Errno = Errno(libc::EINTR);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Baton {
    Nobody,
    Marker,
    Pause,
    /// Within a pause, the thread reads the large epoll sets.
    Reading,
    // These wait for a thread of the program.
    Offered,
    Reclaiming,
    Interrupted,
    Failed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Marking,
    /// A pause has found marking done.
    Judging,
    /// The judges have read objects that the program may have changed through hidden pointers, so
    /// another pause must find it done.
    Confirming,
}

pub struct Marking {
    pub candidates: Candidates,
    pub stage: Stage,
    pub reason: Reason,
    pub room: Room,
    /// The part of the heap that the cycle judges. The rest came while it ran.
    pub judged_bytes: usize,
    /// Sparing has had its say, so every origin that it has not spared is known to leak.
    pub has_spared: bool,
    /// How often the thread has failed to catch up with the program's writes.
    pub times_outrun: u32,
    /// The account so far.
    pub cycle: Option<Cycle>,
}

pub static MARKING: Lock<Marking> = Lock::new(Marking::new());
pub static TRACKING: Lock<Tracking> = Lock::new(Tracking::new());
static BATON: AtomicU32 = AtomicU32::new(Baton::Nobody as u32);
/// What the thread and the program's threads tell each other, beside the baton.
struct Control {
    /// Ask the thread to offer the baton at once, and to end.
    is_hurried: Flag,
    must_end: Flag,
    patience: Word,
    /// How long threads that allocate are held back.
    throttle: Word,
    /// Not zero until the thread has descriptors of its own.
    shares_descriptors: AtomicU32,
}

static CONTROL: Control = Control {
    is_hurried: Flag::new(false),
    must_end: Flag::new(false),
    patience: Word::new(LEAST_PATIENCE as usize),
    throttle: Word::new(0),
    shares_descriptors: AtomicU32::new(0),
};

static STACK: Region = Region::new();

impl Baton {
    #[inline]
    pub fn now() -> Self {
        use Baton::*;
        [
            Nobody,
            Marker,
            Pause,
            Reading,
            Offered,
            Reclaiming,
            Interrupted,
            Failed,
        ][BATON.load(Acquire) as usize]
    }

    #[inline(always)]
    pub fn waits_for_program() -> bool {
        BATON.load(Relaxed) >= Self::Offered as u32
    }

    /// Tells whether the baton was `self`.
    pub fn pass_to(self, next: Self) -> bool {
        let was = BATON
            .compare_exchange(self as u32, next as u32, AcqRel, Acquire)
            .is_ok();
        if was {
            futex::wake(&BATON, u32::MAX);
        }
        was
    }

    pub fn wait(self, nanoseconds: u64) {
        futex::wait(&BATON, self as u32, Some(nanoseconds));
    }

    /// For when there is no thread.
    pub fn reset() {
        BATON.store(Self::Nobody as u32, Release);
        CONTROL.throttle.set(0);
    }
}

impl Marking {
    pub const fn new() -> Self {
        Self {
            candidates: Candidates::new(),
            stage: Stage::Marking,
            reason: Reason::Growth,
            room: Room::UNLIMITED,
            judged_bytes: 0,
            has_spared: false,
            times_outrun: 0,
            cycle: None,
        }
    }

    /// Marking must have been found done.
    pub fn judge(&mut self) {
        let (garbage, cycle) = (&mut self.candidates, self.cycle.get_or_insert_default());
        garbage.measure();
        let coverage = garbage.coverage();
        cycle.is_review = coverage.is_full();
        let (found_bytes, live_bytes) = (
            garbage.bytes(),
            footprint::in_use().saturating_sub(garbage.bytes()),
        );
        // Candidates are chosen a little after the cycle has begun, and may have become more.
        self.judged_bytes = self.judged_bytes.max(garbage.marked_bytes + found_bytes);
        let [spilled_large, spilled_small] = chunks::used_bytes();
        cycle.spilled_bytes = spilled_large + spilled_small;
        cycle.census.old_bytes = unstopped::old_spans(coverage).map(Extent::len).sum();
        let young_bytes = judge::young_bytes(
            live_bytes,
            cycle.census.old_bytes,
            cycle.spilled_bytes,
            coverage,
        );
        let allowance = spare::allowance(
            self.reason,
            young_bytes,
            self.room.for_sparing(live_bytes, young_bytes),
        );
        self.has_spared = allowance > 0;
        cycle.heap_limit = self.room.heap_limit(live_bytes);
        cycle.protected_bytes = judge::spare(garbage, allowance, Flags::UNREACHED);
        (cycle.reclaimed_bytes, cycle.spared_bytes) =
            (garbage.bytes(), found_bytes.saturating_sub(garbage.bytes()));
        cycle.untouched_bytes = garbage.untouched_bytes.saturating_sub(spilled_large);
        self.stage = Stage::Confirming;
    }

    /// Works until a pause has a chance to finish, or more of this would not help. Tells which.
    fn catch_up(&mut self, tracker: &WriteTracker, page_map: &PageMap) -> Result<bool, Errno> {
        if self.stage == Stage::Judging {
            self.judge();
        }
        let (mut last, mut passes_in_vain) = (u64::MAX, 0);
        loop {
            TRACKING
                .lock()
                .pass(tracker, page_map, |run| self.candidates.note_written(run))?;
            let (started, is_called) = (clock::now(), || {
                CONTROL.is_hurried.get() || CONTROL.must_end.get()
            });
            while !is_called() && self.candidates.step(Some(page_map))? {}
            let backlog = clock::now() - started;
            if backlog > core::mem::replace(&mut last, backlog) / 2 {
                passes_in_vain += 1;
                CONTROL
                    .throttle
                    .set((LEAST_THROTTLE << passes_in_vain.min(4)) as usize);
            }
            if is_called() || backlog <= SMALL_BACKLOG {
                return Ok(true);
            }
            if passes_in_vain == MOST_PASSES_IN_VAIN {
                self.times_outrun += 1;
                return Ok(false);
            }
        }
    }
}

/// Holds the calling thread back for a moment, while the program writes faster than its pages are rescanned.
#[inline]
pub fn throttle() {
    // A child of `_Fork` or `clone` has the setting without the thread.
    if let nanoseconds @ 1.. = CONTROL.throttle.get()
        && thread::background().is_some()
    {
        Baton::Marker.wait(nanoseconds as u64);
    }
}

pub fn is_throttling() -> bool {
    CONTROL.throttle.get() > 0
}

/// Whether the thread is to end at once.
pub fn must_end() -> bool {
    CONTROL.must_end.get()
}

/// Whether the program waits for the thread.
pub fn is_hurried() -> bool {
    CONTROL.is_hurried.get()
}

/// Starts the thread, which has the baton.
///
/// # Safety
/// There must be none, and the rest is as for [`thread::spawn`].
pub unsafe fn start(body: impl FnOnce()) -> Result<(), Errno> {
    STACK.reserve(STACK_BYTES)?;
    CONTROL.is_hurried.set(false);
    CONTROL.must_end.set(false);
    CONTROL.shares_descriptors.store(1, Relaxed);
    BATON.store(Baton::Marker as u32, Release);
    // SAFETY: the caller's promise.
    let thread = unsafe { thread::spawn(STACK.extent(), Descriptors::Shared, body) };
    thread.map(|it| it.into_background()).ok_or_else(|| {
        Baton::reset();
        Errno(libc::EAGAIN)
    })
}

/// Belongs in the pause that has started [`run`]. The thread has copies of some descriptors for a
/// moment, which would keep a file open that the program closes.
pub(super) fn wait_for_own_descriptors() {
    while CONTROL.shares_descriptors.load(Acquire) != 0 && thread::background().is_some() {
        futex::wait(&CONTROL.shares_descriptors, 1, Some(100 * MILLISECOND));
    }
}

/// Marks the candidates of `heap` by tracking writes. The heap's mappings are held until it releases
/// them, and no page of the small space is altered before [`interrupt`] has been called.
pub(super) fn run(heap: Extent, coverage: Coverage) {
    let has_left = proxy::leave_table(&[]);
    CONTROL.shares_descriptors.store(0, Release);
    futex::wake(&CONTROL.shares_descriptors, 1);
    // The pause may be waiting for this processor.
    thread::yield_now();
    let opened = has_left.and_then(|()| {
        log::prepare_line();
        Ok((
            WriteTracker::open()?,
            PageMap::open().ok_or(Errno(libc::EACCES))?,
        ))
    });
    let outcome = opened
        .as_ref()
        .map_err(|&error| error)
        .and_then(|(tracker, page_map)| mark(heap, coverage, tracker, page_map));
    CONTROL.throttle.set(0);
    if let Err(error) = outcome {
        Baton::Marker.pass_to(if error == INTERRUPTED {
            Baton::Interrupted
        } else {
            Baton::Failed
        });
    }
    if let Ok((tracker, page_map)) = opened {
        let tracking = TRACKING.lock();
        tracking.stop(&tracker);
        drop(tracker);
        unstopped::release_mappings();
        tracking.restore_huge_pages(&page_map, || !CONTROL.must_end.get());
    } else {
        unstopped::release_mappings();
    }
}

fn mark(
    heap: Extent,
    coverage: Coverage,
    tracker: &WriteTracker,
    page_map: &PageMap,
) -> Result<(), Errno> {
    TRACKING.lock().start(heap, tracker, page_map)?;
    // SAFETY: writes are tracked, and the rest is the promise to `run`.
    unsafe {
        MARKING
            .lock()
            .candidates
            .select(heap, config::get().pointers, coverage)
    }?;
    let epoll_sets = epoll_sets::Reader::open();
    let (mut first_offer, mut keeps_up) = (None, true);
    loop {
        // Each pass makes the program fault again, which is in vain while it writes much and makes no pause.
        keeps_up = keeps_up && MARKING.lock().catch_up(tracker, page_map)?;
        let waits_since = *first_offer.get_or_insert_with(clock::now);
        let waited = clock::now() - waits_since;
        if waited > CONTROL.patience.get() as u64 {
            CONTROL
                .patience
                .adjust(|it| (8 * it).min(MOST_PATIENCE as usize));
            return Err(INTERRUPTED);
        }
        if CONTROL.must_end.get() {
            return Err(INTERRUPTED);
        }
        Baton::Marker.pass_to(Baton::Offered);
        Baton::Offered.wait(waited.clamp(MILLISECOND, SECOND / 4));
        // The backlog grows while nobody comes.
        CONTROL.throttle.set(0);
        if Baton::Offered.pass_to(Baton::Marker) {
            continue;
        }
        loop {
            match Baton::now() {
                Baton::Pause => Baton::Pause.wait(SECOND / 2),
                Baton::Reading => {
                    // SAFETY: the pause that has passed the baton lasts until it comes back.
                    epoll_sets.read(&unsafe { Stopped::assume() });
                    Baton::Reading.pass_to(Baton::Pause);
                }
                Baton::Marker => break,
                _ => return Ok(()),
            }
        }
        (first_offer, keeps_up) = (None, true);
    }
}

/// Waits until the baton is no longer the thread's. With `is_hurried`, that is as soon as can be.
pub fn wait_for_baton(is_hurried: bool) {
    if is_hurried {
        CONTROL.is_hurried.set(true);
    }
    while Baton::now() == Baton::Marker && thread::background().is_some() {
        Baton::Marker.wait(100 * MILLISECOND);
    }
}

/// Has the thread read the large epoll sets while `work` runs.
pub fn while_reading<T>(_: &Stopped, work: impl FnOnce() -> T) -> T {
    Baton::Pause.pass_to(Baton::Reading);
    let outcome = work();
    while Baton::now() == Baton::Reading && thread::background().is_some() {
        Baton::Reading.wait(100 * MILLISECOND);
    }
    Baton::Reading.pass_to(Baton::Pause);
    outcome
}

/// Waits for the thread of a cycle that has ended, which still stops the tracking.
pub fn wait_for_tidying() {
    while Baton::now() == Baton::Nobody && thread::background().is_some() {
        Baton::Nobody.wait(200 * MICROSECOND);
    }
    thread::await_background_unlisted();
}

/// Returns once there is no thread. Takes no lock. A cycle that is still marking is lost.
pub extern "C" fn interrupt() {
    while thread::background().is_some() {
        CONTROL.must_end.set(true);
        futex::wake(&BATON, u32::MAX);
        Baton::now().wait(100 * MICROSECOND);
    }
    thread::await_background_unlisted();
}
