//! A cycle that is marked in a snapshot, which needs no tracking of writes.
//!
//! 1. The only pause notes the pointers in what a child would lack. The marker's thread then forks one.
//! 2. The `child` marks and judges as a pause would have, and sends its `findings`.
//! 3. Garbage stays garbage, so the program's threads free it as they do after concurrent marking.
//!
//! The child is the thread's, and dies with it. Whatever interrupts a cycle therefore leaves no child,
//! and none is forked into a new namespace of process ids, where there can be no thread.

mod channel;
mod child;
mod findings;

use super::concurrent::marker::{self, Baton, MARKING};
use super::concurrent::{Concurrent, obstacles};
use super::gauge::Gauge;
use super::plan::Plan;
use super::reclaim;
use crate::base::{Extent, MICROSECOND, MILLISECOND, SECOND};
use crate::config::{self, MarkingMode};
use crate::heap::{self, epoch, footprint, unstopped};
use crate::mark::Recorder;
use crate::os::child::Child;
use crate::os::{self, Lock, clock, futex, limits, sandbox, thread};
use crate::pace::Residence;
use crate::roots::kernel::io_uring;
use crate::roots::split::Split;
use crate::roots::{Roots, SkipCause};
use crate::stats::marking::{Obstacle, Way};
use crate::stats::{self, Cycle};
use channel::{Channel, Milestone};
use child::Task;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

/// Closing a descriptor may wait for a file server among the stopped threads.
const PATIENCE: u64 = SECOND;

/// The pause uses it, and later the thread.
static SPLIT: Lock<Split> = Lock::new(Split::new());
/// Not zero while the pause must last.
static IS_FORKING: AtomicU32 = AtomicU32::new(0);

pub extern "C" fn is_chosen() -> bool {
    config::get().marking == MarkingMode::Snapshot
}

/// Before the process ends or runs another program, which would inherit the child.
pub fn end() {
    if is_chosen() && !sandbox::is_active() {
        marker::interrupt();
    }
}

fn obstacle(roots: &Roots, gauge: &Gauge) -> Result<(), Obstacle> {
    // The program may write to every page, and the child to the heap's states.
    let private = limits::usage().map_or(footprint::bytes(), |it| it.private);
    let has_room = private + private / 8 < gauge.free_memory(roots.pause);
    obstacles::first_of([
        (os::child::is_forbidden(), Obstacle::NoFork),
        (limits::LOCKS_ALL.get(), Obstacle::MappingLimit),
        // A transfer into a pinned page can end up in the child's copy.
        (
            roots.has_unseen_writers() || io_uring::any_exists(),
            Obstacle::UnseenWriters,
        ),
        (obstacles::is_heap_altered(roots), Obstacle::AlteredHeap),
        (!roots.can_be_split(), Obstacle::Unforked),
        (!has_room, Obstacle::NoRoomForSnapshot),
    ])
}

/// Begins a cycle, in its pause. The last one must have been ended.
pub fn begin(
    concurrent: &mut Concurrent,
    plan: &Plan,
    roots: &mut Roots,
    residence: Residence,
    gauge: &mut Gauge,
) -> Result<Result<(), Obstacle>, SkipCause> {
    let (pause, room) = (roots.pause, gauge.room(roots.pause));
    if let Err(obstacle) = obstacle(roots, gauge) {
        return Ok(Err(obstacle));
    }
    super::concurrent::renew(&SPLIT, Split::new);
    let (mut split, mut recorder) = (SPLIT.lock(), Recorder::new(plan.marking.pointers));
    let workload = roots.visit_before_fork(&mut split, &mut recorder)?;
    let (Ok(pointers), Ok(channel)) = (recorder.finish(), Channel::open(findings::most_bytes()))
    else {
        return Ok(Err(Obstacle::Failed));
    };
    let mut task = Task {
        plan,
        room,
        roots,
        split: &split,
        pointers: &pointers,
        workload,
    };
    let (task, heap) = (&raw mut task, heap::extent());
    IS_FORKING.store(1, Release);
    // SAFETY: only the child uses the task, which lasts until it has been forked.
    let launched = unsafe {
        let body = move || run(task, channel, heap);
        concurrent.launch(pause, Way::Snapshot, plan.reason, residence, room, body)
    };
    if launched.is_ok() {
        while IS_FORKING.load(Acquire) != 0 && thread::background().is_some() {
            futex::wait(&IS_FORKING, 1, Some(100 * MILLISECOND));
        }
        drop(split);
        reclaim::prepare(roots, heap::is_leaking());
    }
    Ok(launched)
}

/// The thread's part.
///
/// # Safety
/// The pause and `task` must last while [`IS_FORKING`] is set.
unsafe fn run(task: *mut Task, mut channel: Channel, heap: Extent) {
    // SAFETY: the caller's promise. In the child nothing else runs, and no lock that it takes is held.
    let started = unsafe { os::child::start(c"cgc-snapshot", || _ = (*task).run(&mut channel)) };
    channel.stop_sharing();
    let (mut child, deadline) = (started.ok(), clock::now() + PATIENCE);
    let goes_on = || !channel.has_reached(Milestone::Detached);
    watch(&mut child, || goes_on() && clock::now() < deadline);
    let is_stuck = goes_on();
    IS_FORKING.store(0, Release);
    futex::wake(&IS_FORKING, 1);

    let mut awaited_since = None;
    watch(&mut child, || {
        awaited_since = awaited_since.or(marker::is_hurried().then(clock::now));
        !is_stuck && !channel.has_reached(Milestone::Done)
    });
    drop(child);
    let baton = match conclude(&mut channel, heap) {
        Ok(mut cycle) => {
            cycle.obstacle = awaited_since.map(|_| Obstacle::Outrun);
            epoch::note_leaking(cycle.reclaimed_bytes >= heap::LEAST_LEAK);
            MARKING.lock().cycle = Some(cycle);
            Baton::Reclaiming
        }
        Err(Obstacle::Interrupted) => Baton::Interrupted,
        Err(obstacle) => {
            MARKING.lock().cycle.get_or_insert_default().obstacle = Some(obstacle);
            Baton::Failed
        }
    };
    // Every thread that allocates has stood still.
    awaited_since.inspect(|since| stats::note_pause((clock::now() - since) as usize));
    drop(channel);
    unstopped::release_mappings();
    Baton::Marker.pass_to(baton);
}

/// Waits while the child runs, the cycle has not been interrupted, and it `goes_on`.
fn watch(child: &mut Option<Child>, mut goes_on: impl FnMut() -> bool) {
    let started = clock::now();
    while goes_on() && !marker::must_end() && child.as_mut().is_some_and(Child::is_running) {
        let step = (clock::now() - started) / 16;
        Baton::Marker.wait(step.clamp(20 * MICROSECOND, 4 * MILLISECOND));
    }
}

/// Takes what the child has sent, once it is gone.
fn conclude(channel: &mut Channel, heap: Extent) -> Result<Cycle, Obstacle> {
    if marker::must_end() {
        return Err(Obstacle::Interrupted);
    }
    if !channel.has_reached(Milestone::Surveyed) {
        return Err(Obstacle::LostSnapshot);
    }
    // SAFETY: this is the first list.
    let unforked: &[Extent] = unsafe { channel.receive() };
    let known = &mut SPLIT.lock().unforked;
    known.clear();
    if unforked.iter().any(|it| heap.contains(it.start)) {
        return Err(Obstacle::Unforked);
    }
    known
        .extend_from_slice(unforked)
        .map_err(|_| Obstacle::Failed)?;
    if !channel.has_reached(Milestone::Marking) {
        // The next pause knows what else to read.
        return Err(Obstacle::Interrupted);
    }
    if !channel.has_reached(Milestone::Done) {
        return Err(Obstacle::LostSnapshot);
    }
    // SAFETY: the findings follow, and the cycle has not been interrupted.
    unsafe { findings::receive(channel, heap, &mut MARKING.lock().candidates) }
        .map_err(|_| Obstacle::Failed)
}
