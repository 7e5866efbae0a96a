//! Helper threads, which start only once marking has proved long, and end with it.
//!
//! Marks are plain stores: two tracers may now and then both scan an object, which costs less than
//! an atomic operation on each.

use super::pool;
use super::scan::Filter;
use super::tracer::Tracer;
use crate::base::{Address, Extent, KIB, MIB};
use crate::config::MAX_MARKERS;
use crate::os::region::Region;
use crate::os::thread::RawThread;

const SOLO_BYTES: usize = MIB;
/// How often a tracer looks whether another is idle.
const TURN_BYTES: usize = 64 * KIB;
const HELPER_STACK: usize = 4 * size_of::<Tracer>().next_power_of_two();

static HELPER_STACKS: Region = Region::new();

/// Works until marking is done, and returns true; or for about `bytes`, and returns false.
fn work(tracer: &mut Tracer, bytes: usize) -> bool {
    for _ in 0..bytes / TURN_BYTES {
        tracer.drain(TURN_BYTES);
        if tracer.is_idle() {
            if !pool::take(|range| tracer.push(range)) {
                return true;
            }
        } else if pool::is_starved() {
            tracer.give_half();
        }
    }
    false
}

type Arguments<'a> = (Filter, &'a [Extent], bool);

unsafe extern "C" fn help(arguments: usize) {
    // SAFETY: `drain_together` keeps the arguments in place until this thread has ended.
    let (filter, unscanned, avx2) = unsafe { *Address(arguments).as_ptr::<Arguments>() };
    let mut tracer = Tracer::new(filter, unscanned, avx2);
    work(&mut tracer, usize::MAX);
}

/// Finishes the work of `tracer` and of the pool with up to `markers` threads.
pub fn drain_together(tracer: &mut Tracer, markers: usize) {
    pool::start_round();
    if !work(tracer, SOLO_BYTES) {
        let helpers = markers.clamp(1, MAX_MARKERS) - 1;
        let helpers = HELPER_STACKS
            .reserve(helpers * HELPER_STACK)
            .map_or(0, |()| helpers);
        let threads: [RawThread; MAX_MARKERS] = core::array::from_fn(|_| RawThread::default());
        let arguments: Arguments = tracer.arguments();
        for (index, thread) in threads[..helpers].iter().enumerate() {
            let top = HELPER_STACKS.base() + (index + 1) * HELPER_STACK;
            // SAFETY: the thread is joined below; the marker's maker blocked all signals; and
            // tracing uses no thread-local storage.
            if !pool::add_tracer(|| unsafe { thread.start(top, help, Address::of(&arguments).0) }) {
                break;
            }
        }
        work(tracer, usize::MAX);
        threads[..helpers].iter().for_each(RawThread::join);
        pool::release_memory();
    }
}
