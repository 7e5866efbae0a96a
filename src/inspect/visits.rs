//! Whether a thread that the command has woken may work on a request. `cshim/stop/visit.c` has the
//! rest of the protocol.

use super::panel::PANEL;
use super::requests::{self, Service};
use crate::arch::{Context, Frame, RED_ZONE};
use crate::base::{Address, Extent, KIB, MIB};
use crate::os::glibc::Layout;
use crate::os::{process, thread, tls};
use crate::roots::stacks;
use crate::world::departures;
use cgc_abi::panel::word;

/// The stack that a visit may need: a frame with every register, and a cold path of `malloc`.
const ROOM_BYTES: usize = 48 * KIB;
/// Linux places no other mapping this close below the main thread's stack.
const MAIN_STACK_GAP: usize = 64 * MIB;

/// The start of the thread's own stack, if the wait in `context` is on it with room to spare, and
/// otherwise null. Such a wait holds none of our locks: it could only in our own code, or in a signal
/// handler that interrupted that, and a walk to the first frame finds any handler. `is_wrapped` says
/// that a wrapper made the call for the program.
///
/// # Safety
/// `context` must be that of a wait of this thread.
pub unsafe extern "C" fn stack_for_work(context: Context, is_wrapped: bool) -> Address {
    if thread::count().map_or(thread::is_alone(), |threads| threads == 1) {
        departures::prepare(1);
    }
    // SAFETY: the caller's promise.
    let frame @ Frame { pc, sp, .. } = unsafe { context.frame() };
    let has_room = |stack: &Extent| (stack.start.0 + ROOM_BYTES..stack.end.0).contains(&sp);
    let stack = Some(main_stack()).filter(has_room).or_else(|| {
        Layout::find()?
            .stack_of(tls::control_block())
            .filter(has_room)
    });
    let stack = stack
        .filter(|_| is_wrapped || !process::own_image().contains(Address(pc)))
        .filter(|&stack| {
            stacks::leads_to_first_frame(frame, Extent::between(Address(sp) - RED_ZONE, stack.end))
        });
    PANEL[word::DECLINED].add(usize::from(stack.is_none()));
    stack.map_or(Address::NULL, |stack| stack.start)
}

fn main_stack() -> Extent {
    let base = process::main_stack_base();
    // The arguments and the environment may take a quarter of the limit.
    let limit = process::limit(libc::RLIMIT_STACK).rlim_cur as usize / 4 * 3;
    Extent::between(base - limit.min(MAIN_STACK_GAP), base)
}

/// [`stack_for_work`] must have found one.
pub fn work<S: Service>() {
    if let Some(mut service) = S::try_take() {
        stacks::with_nothing_beneath(|| requests::serve(&mut service));
    }
}
