//! Registers, and the parts of stacks that hold nothing but stale pointers.
//!
//! Stacks are scanned like any other memory. Below its stack pointer a stack is dead, unless the
//! thread runs a coroutine or a handler on a piece cut from that same stack, with suspended frames
//! beneath. Unwinding all the way to the thread's first frame rules that out; a stack that cannot
//! be unwound is scanned whole.

use crate::arch::RED_ZONE;
use crate::arch::stack::SavedRegisters;
use crate::base::relaxed::{Flag, Word};
use crate::base::{Address, Extent, MIB};
use crate::mark::Marker;
use crate::os::glibc::Layout;
use crate::os::maps::Mapping;
use crate::os::{Errno, PAGE, Table, memory, process, signal, tls};
use crate::unwind::{self, Frame, WalkEnd};
use crate::world::Pause;

/// How far from the stack's base its first frame may lie. No frame of the program fits in that.
const FIRST_FRAME_REACH: usize = 128;

static THREADS_LOST_IN_FORK: Flag = Flag::new(false);
/// The control block of the thread that is in [`with_nothing_beneath`], or zero.
static VOUCHED_FOR: Word = Word::new(0);

/// A forked child may go on using data on the stacks of the threads that it lost.
pub fn note_threads_lost_in_fork() {
    THREADS_LOST_IN_FORK.set(true);
}

/// Whether the caller's stack, or whatever lies beneath it, can be read from `low` up to `sp`.
/// The two may be at most two pages apart.
pub fn is_readable_down_to(low: Address, sp: Address) -> bool {
    /// How deep the main thread's stack is known to go. It never shrinks.
    static MAIN_DEPTH: Word = Word::new(0);
    let depth = process::main_stack_base().0.wrapping_sub(low.0);
    if depth <= MAIN_DEPTH.get() {
        return true;
    }
    let is_readable = memory::is_readable(low) && memory::is_readable(sp - PAGE);
    // Linux keeps this much beneath the stack free of other mappings.
    if is_readable && depth < MIB {
        MAIN_DEPTH.raise_to(depth);
    }
    is_readable
}

/// Whether the caller runs on its thread's own stack, with no suspended frames beneath it.
pub fn is_on_own_stack() -> bool {
    /// Linux starts to place mappings at least twice as far below the main stack's top.
    const MAIN_STACK_ROOM: usize = 64 * MIB;
    let here = Frame::current();
    let is_readable = |word| memory::is_readable(Address(word));
    let WalkEnd::Outermost(first) = unwind::walk_through_signals(here, is_readable, |_| true)
    else {
        return false;
    };
    // A switch that has unwinding tables leads from another stack to the first frame as well.
    let spans =
        |stack: Extent| stack.contains(Address(here.sp)) && is_first_frame(first, stack.end);
    let main_base = process::main_stack_base();
    spans(Extent::between(main_base - MAIN_STACK_ROOM, main_base))
        || Layout::find()
            .and_then(|glibc| glibc.stack_of(tls::control_block()))
            .is_some_and(spans)
}

/// Whether unwinding from `frame` reaches the base of the stack whose `live` part it is in through no
/// signal handler.
fn leads_to_first_frame(frame: Frame, live: Extent) -> bool {
    let end = unwind::walk(frame, live.start.0..live.end.0, |_| true);
    matches!(end, WalkEnd::Outermost(first) if is_first_frame(first, live.end))
}

/// Runs `body` below a signal frame whose interrupted frame is known to lead to the first one.
/// One thread at a time may.
pub fn with_nothing_beneath(body: impl FnOnce()) {
    VOUCHED_FOR.set(tls::control_block().0);
    body();
    VOUCHED_FOR.set(0);
}

pub fn is_first_frame(frame: Frame, stack_base: Address) -> bool {
    stack_base.0.abs_diff(frame.sp) <= FIRST_FRAME_REACH
}

pub fn scan_registers(pause: &Pause, caller: &SavedRegisters, marker: &mut dyn Marker) {
    marker.scan_word(signal::alternate_stack().0);
    // SAFETY: the saved registers are readable, and the other threads stay in their handlers.
    unsafe {
        marker.scan(Extent::of(caller));
        marker.scan(signal::Deferred::extent());
        marker.scan_word(Address::of(caller).0);
        pause
            .threads()
            .flat_map(|thread| thread.context.extents())
            .for_each(|saved| marker.scan(saved));
    }
}

/// Also lists in `blocked` the threads that wait in a system call, and not in a signal handler.
pub fn add_dead_parts(
    pause: &Pause,
    caller: &SavedRegisters,
    mappings: &[Mapping],
    dead: &mut Table<Extent>,
    blocked: &mut Table<Address>,
) -> Result<(), Errno> {
    let glibc = Layout::find();
    let main_base = process::main_stack_base();
    let main_stack = mappings
        .iter()
        .find(|mapping| mapping.extent.contains(main_base));
    let main_stack = main_stack.map(|mapping| Extent::between(mapping.extent.start, main_base));
    let dead_part = |frame: Frame, red_zone: usize, control_block: Address| {
        let holds_frame = |stack: &Extent| stack.contains(Address(frame.sp));
        let stack = main_stack
            .filter(holds_frame)
            .or_else(|| glibc?.stack_of(control_block).filter(holds_frame))?;
        let live = Extent::between(stack.start.max(Address(frame.sp) - red_zone), stack.end);
        let dead = Extent::between(stack.start, live.start);
        (control_block.0 == VOUCHED_FOR.get() || leads_to_first_frame(frame, live)).then_some(dead)
    };

    dead.extend_from_slice(dead_part(caller.frame(), 0, tls::control_block()).as_slice())?;
    for thread in pause.threads() {
        // SAFETY: the thread stays in its handler.
        let (frame, is_blocked) =
            unsafe { (thread.context.frame(), thread.context.is_in_system_call()) };
        if let Some(part) = dead_part(frame, RED_ZONE, thread.control_block) {
            dead.push(part)?;
            // SAFETY: the thread stays in its handler.
            unsafe { thread.note_on_own_stack() };
            if is_blocked {
                blocked.push(thread.control_block)?;
            }
        }
    }

    if let Some(glibc) = glibc.filter(|_| !THREADS_LOST_IN_FORK.get()) {
        // A range that finds no room is merely scanned.
        glibc.for_each_dead_stack(pause, |stack| _ = dead.push(stack));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arch::stack::on_stack;
    use crate::base::KIB;

    #[test]
    fn a_stack_that_can_be_unwound_need_not_be_the_threads_own() {
        const BYTES: usize = 128 * KIB;
        // The executable lies below every thread's stack, so the walk only goes up.
        static mut STACK: [u128; BYTES / 16] = [0; BYTES / 16];
        assert!(is_on_own_stack());
        let (top, mut answer) = (Address::of(&raw mut STACK) + BYTES, None);
        // SAFETY: the stack is aligned, and this test's alone.
        unsafe { on_stack(top, |_| answer = Some(is_on_own_stack())) };
        assert_eq!(answer, Some(false));
    }
}
