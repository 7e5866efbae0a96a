//! The program's part of the current stack.
//!
//! A coroutine's stack has no known end, and its first frame may claim a caller that is not
//! there. So a walk trusts only the part of the thread's own stack that was proved readable
//! before, and asks the kernel about any other page.

use super::modules;
use crate::base::hash::mix;
use crate::base::{Address, Extent, MIB, WORD};
use crate::os::{PAGE, fork, memory, process, tls};
use crate::unwind::{self, Frame, Module};
use cgc_abi::ledger::STACK_DEPTH;

/// Further than this below its known part, a stack pointer is on another stack.
const LARGEST_GROWTH: usize = 64 * MIB;

#[derive(Clone, Copy)]
pub struct Caller {
    /// The last byte of the call instruction.
    pub address: usize,
    /// Stands for the address and for the module that is there now. Never zero.
    pub key: u64,
}

/// Visits the nearest `depth` callers, innermost first, while `visit` returns `true`.
#[inline(always)]
pub fn for_each(depth: usize, mut visit: impl FnMut(Caller) -> bool) {
    debug_assert!(depth <= STACK_DEPTH);
    let here = Frame::current();
    let (ours, stack) = (process::own_image(), own_stack(Address(here.sp)));
    let mut proved_page = Address(here.sp).align_down(PAGE);
    let is_readable = |word: usize| {
        let (word, page) = (Address(word), Address(word).align_down(PAGE));
        word.is_aligned(WORD)
            && (stack.contains(word)
                || page == proved_page
                || memory::is_readable(page) && {
                    proved_page = page;
                    true
                })
    };
    let (mut module, mut left) = (None, depth);
    unwind::walk_through_signals(here, is_readable, |frame| {
        let address = frame.pc.wrapping_sub(1);
        if ours.contains(Address(address)) {
            return true;
        }
        let identity = match unwind::is_known_permanent(address) {
            true => 0,
            false => match identify(address, &mut module) {
                Some(identity) => identity,
                // Outside every module is generated code or, past the first caller, perhaps junk.
                None if left == depth => 0,
                None => return false,
            },
        };
        let key = mix(identity, address as u64) | 1;
        left -= 1;
        visit(Caller { address, key }) && left > 0
    });
}

/// What must be added to an address to tell which code is meant. `latest` spares most look-ups.
#[inline(never)]
fn identify(address: usize, latest: &mut Option<(Module, u64)>) -> Option<u64> {
    if !latest.is_some_and(|(module, _)| module.contains(address)) {
        let module = Module::containing(address)?;
        let identity = if module.is_permanent() {
            0
        } else {
            modules::identity(&module)
        };
        *latest = Some((module, identity));
    }
    latest.map(|(_, identity)| identity)
}

/// What is known to be readable of the thread's own stack, extended down to `sp` if it is on it.
#[inline(always)]
fn own_stack(sp: Address) -> Extent {
    let mut low = Address(tls::STACK_FLOOR.get());
    if low.is_null() || sp < low && low - sp < LARGEST_GROWTH {
        low = extend(low, sp);
    }
    // glibc puts a thread's control block above its stack, and the first thread's far below.
    let block = tls::control_block();
    Extent::between(
        low,
        if low <= block {
            block
        } else {
            process::main_stack_base()
        },
    )
}

#[cold]
fn extend(mut low: Address, sp: Address) -> Address {
    if low.is_null() {
        let is_first_thread = process::thread_id() == process::id() && !fork::is_fork();
        let top = if is_first_thread {
            process::main_stack_base()
        } else {
            tls::control_block()
        };
        low = top.align_down(PAGE);
    }
    while sp < low && low - sp < LARGEST_GROWTH && memory::is_readable(low - PAGE) {
        low = low - PAGE;
    }
    tls::STACK_FLOOR.set(low.0);
    low
}
