//! Whether a thread that the command has woken may work on a request. `cshim/stop/visit.c` has the
//! rest of the protocol.

use super::panel::PANEL;
use super::requests::{self, Service};
use crate::arch::{Context, Frame, RED_ZONE};
use crate::base::{Address, Extent, KIB, MIB, WORD};
use crate::os::glibc::Layout;
use crate::os::{process, thread, tls};
use crate::roots::stacks;
use crate::unwind::{self, WalkEnd};
use crate::world::exit_frames;
use cgc_abi::panel::word;

/// The stack that a visit may need: a frame with every register, and a cold path of `malloc`.
const ROOM_BYTES: usize = 48 * KIB;
/// Linux places no other mapping this close below the main thread's stack.
const MAIN_STACK_GAP: usize = 64 * MIB;

/// The start of the thread's own stack, if the wait in `context` is on it with room to spare, and
/// otherwise null. Such a wait holds none of our locks: it could only in our own code, or in a signal
/// handler that interrupted that, and a walk to the first frame rules both out. `is_wrapped` says
/// that a wrapper made the call for the program.
///
/// # Safety
/// `context` must be that of a wait of this thread.
pub unsafe extern "C" fn stack_for_work(context: Context, is_wrapped: bool) -> Address {
    if thread::count().map_or(thread::is_alone(), |threads| threads == 1) {
        exit_frames::prepare(1);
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
        .filter(|stack| {
            interrupts_only_the_program(frame, Extent::between(Address(sp) - RED_ZONE, stack.end))
        });
    PANEL[word::DECLINED].add(usize::from(stack.is_none()));
    stack.map_or(Address::NULL, |stack| stack.start)
}

/// Whether `frame` leads to the first one, with none of ours behind a signal handler. Some processes
/// never leave the handler in which they were forked, as PostgreSQL's before version 16.
fn interrupts_only_the_program(frame: Frame, live: Extent) -> bool {
    let (live, mut handler) = (live.start.0..live.end.0, frame.sp);
    unwind::walk(frame, live.clone(), |it| {
        handler = it.sp;
        true
    });
    let end = unwind::walk_through_signals(
        frame,
        |word| (live.start..=live.end - WORD).contains(&word),
        |it| it.sp <= handler || !process::own_image().contains(Address(it.pc.wrapping_sub(1))),
    );
    matches!(end, WalkEnd::Outermost(first) if stacks::is_first_frame(first, Address(live.end)))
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
