//! Stopping every other thread, and letting them go on.
//!
//! Threads are found in glibc's lists first, which takes no descriptor from the program. The
//! kernel's count then confirms that none is missing; only if one is do we list /proc. A parked
//! thread can neither end nor start another, so once the count agrees it stays true.

pub mod budgets;
pub mod exit_frames;
mod failure;
pub mod handshake;
pub mod signal_stacks;
pub mod sleepers;

use crate::base::Stopped;
use crate::base::relaxed::Flag;
use crate::os::clock::{self, MICROSECOND, MILLISECOND};
use crate::os::glibc::Layout;
use crate::os::signal::Blocked;
use crate::os::{Errno, Map, process, signal, thread};
use core::ops::Deref;
pub use failure::Failure;
use handshake::Handshake;
pub use handshake::StoppedThread;
use signal_stacks::SignalStacks;

/// How often a wait looks for threads that have ended instead of stopping.
const POLL: u64 = 500 * MICROSECOND;

/// The program has made threads by `clone`, which only /proc lists.
pub static HAS_RAW_THREADS: Flag = Flag::new(false);

pub struct World {
    handshake: Handshake,
    /// The request of each thread that was asked to stop.
    asked: Map<usize>,
    /// The threads of io_uring, which cannot be stopped and need not be.
    bystanders: Map<()>,
    signal_stacks: SignalStacks,
    /// Runs a function while holding every lock that the program's threads take.
    with_locks: fn(&mut dyn FnMut()),
}

/// Where the other threads may be when they stop.
#[derive(Clone, Copy)]
pub enum Place {
    /// In a fast path at most, so that every table is whole and every lock free.
    OutsideLocks,
    /// For a caller that may itself have interrupted the holder of a lock.
    Anywhere,
}

/// No other thread runs until it is dropped.
pub struct Pause<'a> {
    world: &'a mut World,
    started: u64,
    proof: Stopped,
    blocked: Option<Blocked>,
}

impl World {
    pub const fn new(with_locks: fn(&mut dyn FnMut())) -> Self {
        Self {
            handshake: Handshake::new(),
            asked: Map::new(),
            bystanders: Map::new(),
            signal_stacks: SignalStacks::new(),
            with_locks,
        }
    }

    pub fn stop(&mut self, place: Place) -> Result<Pause<'_>, Failure> {
        let (mut outcome, mut started) = (Ok(()), 0);
        if let Place::OutsideLocks = place {
            sleepers::survey().map_err(Failure::Refused)?;
        }
        for patience in PATIENCE {
            started = clock::now();
            let with_locks = self.with_locks;
            let mut attempt = || outcome = self.attempt(patience);
            match place {
                Place::OutsideLocks => with_locks(&mut attempt),
                Place::Anywhere => attempt(),
            }
            if outcome.is_ok() {
                break;
            }
        }
        outcome.map(|()| Pause {
            world: self,
            started,
            blocked: Some(Blocked::all()),
            // SAFETY: the others have stopped, and signals are blocked, until the pause is dropped.
            proof: unsafe { Stopped::assume() },
        })
    }

    /// Gives up when no thread has stopped for `patience` nanoseconds.
    fn attempt(&mut self, patience: u64) -> Result<(), Failure> {
        let threads = thread::count();
        if threads != Some(1 + usize::from(thread::background().is_some())) {
            self.stop_others(patience)
                .inspect_err(|_| self.handshake.release_all())?;
            exit_frames::prepare(self.handshake.len());
        }
        Ok(())
    }

    fn stop_others(&mut self, patience: u64) -> Result<(), Failure> {
        if let Some(unresponsive) =
            handshake::unresponsive().filter(|&thread| !thread::has_ended(thread))
        {
            return Err(Failure::Running(unresponsive));
        }
        if !signal::cgc_install_stop_handler(signal::STOP) {
            return Err(Failure::Refused(Errno(libc::EPERM)));
        }
        self.asked.clear();
        self.bystanders.clear();
        let background = thread::background();
        background
            .map(|it| self.bystanders.entry(it as usize))
            .transpose()
            .map_err(Failure::Refused)?;
        let _frozen = self.signal_stacks.survey()?;
        // A stopped thread blocks every signal. The main thread stops last, or others would get its.
        let mut last = signal::program_has_handlers().then(process::id);
        let (me, glibc) = (process::thread_id(), Layout::find());
        let (mut deadline, mut look_in_proc) = (clock::now() + patience, false);
        loop {
            // A thread may start others until it stops, so go round until nobody is new.
            let before = self.handshake.len();
            let mut outcome = Ok(());
            let mut ask = |thread: i32, is_glibcs: bool| {
                if thread > 0
                    && thread != me
                    && ![last, background].contains(&Some(thread))
                    && outcome.is_ok()
                {
                    let is_new = !is_glibcs && self.asked.get_mut(thread as usize).is_none();
                    outcome = if is_new && thread::is_io_worker(thread) {
                        self.bystanders.entry(thread as usize).map(drop)
                    } else {
                        self.ask(thread)
                    };
                }
            };
            let listed = glibc
                .is_some_and(|glibc| glibc.for_each_thread(|thread| ask(thread.id, true)).is_ok());
            if look_in_proc {
                let _ = thread::for_each_in_proc(|thread| ask(thread, false));
            }
            outcome.map_err(Failure::Refused)?;
            self.wait(patience)?;
            if let Some(main) = last
                .take()
                .filter(|&main| main != me && !thread::has_ended(main))
            {
                self.ask(main).map_err(Failure::Refused)?;
                self.wait(patience)?;
            }
            let settled = self.handshake.len() == before;
            match thread::count() {
                Some(count) if self.accounts_for(count) => return Ok(()),
                None if settled && listed && !HAS_RAW_THREADS.get() => return Ok(()),
                _ if !settled => deadline = clock::now() + patience,
                None if glibc.is_none() => return Err(Failure::Uncounted),
                _ if clock::now() > deadline => return Err(Failure::Uncounted),
                _ => {
                    look_in_proc = true;
                    thread::yield_now();
                }
            }
        }
    }

    /// Stopped threads cannot end, so if the numbers agree there is no other.
    fn accounts_for(&self, count: usize) -> bool {
        // A worker that was there before the count, and still is, was counted.
        let workers = self.bystanders.iter();
        let workers = workers.filter(|&(worker, ())| thread::is_listed(worker as i32));
        let known = self.handshake.stopped().count() + workers.count() + 1;
        // A main thread that has ended stays in the count until the process does.
        count == known
            || (count == known + 1
                && thread::has_ended(process::id())
                && thread::count() == Some(count))
    }

    fn ask(&mut self, thread: i32) -> Result<(), Errno> {
        let known = self.asked.get_mut(thread as usize).copied();
        if known.is_some_and(|request| {
            !self.handshake.is_withdrawn(request) || thread::has_ended(thread)
        }) {
            return Ok(());
        }
        let mut stop = signal::STOP;
        if self.signal_stacks.must_avoid(thread) {
            stop = signal::STOP_IN_PLACE;
            if !signal::cgc_install_stop_handler(stop) {
                return Err(Errno(libc::EPERM));
            }
        }
        let request = self.handshake.add_request(thread)?;
        let recorded = self
            .asked
            .entry(thread as usize)
            .map(|entry| *entry = request);
        recorded
            .and_then(|()| signal::send_stop(thread, stop, request))
            .or_else(|error| {
                self.handshake.withdraw(request);
                if error == Errno(libc::ESRCH) {
                    Ok(())
                } else {
                    Err(error)
                }
            })
    }

    fn wait(&mut self, patience: u64) -> Result<(), Failure> {
        let (mut awaited, mut deadline) = (usize::MAX, 0);
        loop {
            let now_awaited = self.handshake.wait(POLL);
            if now_awaited == 0 {
                return Ok(());
            }
            if now_awaited < awaited {
                (awaited, deadline) = (now_awaited, clock::now() + patience);
                continue;
            }
            self.handshake
                .awaited()
                .filter(|&(_, thread)| thread::has_ended(thread))
                .for_each(|(request, _)| {
                    self.handshake.withdraw(request);
                });
            if let Some((_, thread)) = self
                .handshake
                .awaited()
                .next()
                .filter(|_| clock::now() > deadline)
            {
                if patience >= LAST_PATIENCE {
                    self.handshake.give_up_on(thread);
                }
                return Err(Failure::Running(thread));
            }
        }
    }
}

/// A thread may be waiting, with all signals blocked, for one that we have stopped. So a stop
/// starts over a few times before it blames the thread.
const PATIENCE: [u64; 3] = [30 * MILLISECOND, 200 * MILLISECOND, LAST_PATIENCE];
const LAST_PATIENCE: u64 = 1000 * MILLISECOND;

impl Pause<'_> {
    /// The other threads.
    pub fn threads(&self) -> impl Iterator<Item = StoppedThread> {
        self.world.handshake.stopped()
    }

    /// How long it has lasted, in nanoseconds.
    pub fn length(&self) -> usize {
        (clock::now() - self.started) as usize
    }

    /// The signals that wait for the process or for any of its threads.
    pub fn pending_signals(&self) -> u64 {
        self.threads().fold(signal::pending(), |all, thread| {
            all | thread.pending_signals
        })
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        // Signals that came during the pause are this thread's before any other can take them.
        self.blocked = None;
        self.world.handshake.release_all();
    }
}

impl Deref for Pause<'_> {
    type Target = Stopped;
    fn deref(&self) -> &Stopped {
        &self.proof
    }
}
