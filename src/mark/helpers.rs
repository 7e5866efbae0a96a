//! Helper threads, which start only once marking has proved long, and end with it.
//!
//! Marks are plain stores: two tracers may now and then both scan an object, which costs less than
//! an atomic operation on each.

use super::pool;
use super::tracer::Tracer;
use crate::base::{Extent, KIB, MIB};
use crate::config::MAX_MARKERS;
use crate::os::region::Region;
use crate::os::thread::{self, Descriptors, Thread};

const SOLO_BYTES: usize = MIB;
/// How often a tracer looks whether another is idle.
const TURN_BYTES: usize = 64 * KIB;
const HELPER_STACK: usize = 4 * size_of::<Tracer>().next_power_of_two();

static HELPER_STACKS: Region = Region::new();

/// Works until marking is done, and returns true; or for about `bytes`, and returns false.
fn work(tracer: &mut Tracer, bytes: usize) -> bool {
    for _ in 0..bytes / TURN_BYTES {
        tracer.drain(TURN_BYTES);
        if tracer.is_idle() && (pool::has_work() || !tracer.resume()) {
            if !pool::take(|range| tracer.push(range)) {
                return true;
            }
        } else if pool::is_starved() {
            tracer.give_half();
        }
    }
    false
}

/// Finishes the work of `tracer` and of the pool with up to `markers` threads.
pub fn drain_together(tracer: &mut Tracer, markers: usize) {
    pool::start_round();
    if !work(tracer, SOLO_BYTES) {
        // What is deferred belongs to one thread.
        let helpers = match tracer.heap.coverage.is_full() {
            true => 0,
            false => markers.clamp(1, MAX_MARKERS) - 1,
        };
        let helpers = HELPER_STACKS
            .reserve(helpers * HELPER_STACK)
            .map_or(0, |()| helpers);
        let (filter, heap, wide_vectors) = (tracer.filter, tracer.heap, tracer.wide_vectors);
        let help = move || _ = work(&mut Tracer::new(filter, heap, wide_vectors), usize::MAX);
        let stacks = Extent::new(HELPER_STACKS.base(), helpers * HELPER_STACK).pieces(HELPER_STACK);
        let mut threads: [Option<Thread>; MAX_MARKERS] = [const { None }; MAX_MARKERS];
        for (thread, stack) in threads.iter_mut().zip(stacks) {
            // SAFETY: the thread is joined below, and tracing uses no thread-local storage.
            *thread =
                pool::add_tracer(|| unsafe { thread::spawn(stack, Descriptors::Shared, help) });
            if thread.is_none() {
                break;
            }
        }
        work(tracer, usize::MAX);
        threads.into_iter().flatten().for_each(Thread::join);
        pool::release_memory();
    }
}
