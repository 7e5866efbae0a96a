//! Walks a stack by the `.eh_frame` tables that every Linux binary carries, stripped or
//! not, so it needs no frame pointers.
//!
//! It neither allocates, locks nor makes a system call, and so may run inside `malloc`, inside a
//! signal handler and while other threads are stopped. The tables are interpreted once for each
//! code address (`tables`, `program`) into a `Rule` that fits a few bits and is kept (`cache`).

mod cache;
mod location;
mod module;
mod program;
mod reader;
mod rule;
mod tables;
#[cfg(test)]
mod tests;

use core::ops::Range;

use crate::arch::Context;
pub use crate::arch::Frame;
use crate::base::{Address, Extent, WORD};
pub use cache::is_known_permanent;
pub use location::Location;
pub use module::Module;
use rule::{Cfa, Rule, SavedBp};

/// Why a walk ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WalkEnd {
    /// This frame declares that it has no caller, as those of `_start` and `clone` do.
    Outermost(Frame),
    /// The visitor returned `false`.
    Stopped,
    /// Code without tables, a rule that needs other registers, or an address outside the stack.
    Lost,
}

/// Visits `start` and then each of its callers, while `visit` returns `true`. `start.pc` is the
/// address of an instruction; later ones are return addresses. A signal frame gives `Lost`.
///
/// Stack memory is read only inside `stack`, which must be readable.
#[inline]
pub fn walk(start: Frame, stack: Range<usize>, visit: impl FnMut(&Frame) -> bool) -> WalkEnd {
    let inside = |word: usize| word >= stack.start && word.saturating_add(WORD) <= stack.end;
    climb::<false>(start, Stack(inside), visit)
}

/// As `walk`, but goes on from a signal handler into the code that it interrupted, whose `pc` is
/// given plus one, like a return address. `is_readable` is asked about each word before it is read.
#[inline]
pub fn walk_through_signals(
    start: Frame,
    is_readable: impl FnMut(usize) -> bool,
    visit: impl FnMut(&Frame) -> bool,
) -> WalkEnd {
    climb::<true>(start, Stack(is_readable), visit)
}

/// The code of the function that holds `address`, or nothing.
pub extern "C" fn function_at(address: usize) -> Extent {
    Module::containing(address)
        .and_then(|module| tables::Index::of(&module))
        .and_then(|index| index.description(index.search(address)?)?.function())
        .filter(|function| function.contains(Address(address)))
        .unwrap_or(Extent::EMPTY)
}

#[inline(always)]
fn climb<const THROUGH_SIGNALS: bool>(
    mut frame: Frame,
    mut stack: Stack<impl FnMut(usize) -> bool>,
    mut visit: impl FnMut(&Frame) -> bool,
) -> WalkEnd {
    let mut rules = cache::Lookup::default();
    let mut instruction = frame.pc;
    while visit(&frame) {
        let caller = if let Some(rule) = rules.common_at(instruction) {
            let base = if rule.is_from_bp { frame.bp } else { frame.sp };
            stack.caller_at(&frame, base.wrapping_add_signed(rule.offset), rule.bp)
        } else {
            match rules.at(instruction) {
                Rule::Call { cfa, offset, bp } => stack.caller(&frame, cfa, offset, bp),
                Rule::Outermost => return WalkEnd::Outermost(frame),
                Rule::Signal if THROUGH_SIGNALS => stack.interrupted(&frame),
                Rule::Signal | Rule::Unknown => None,
            }
        };
        // Each step goes up, so every walk ends.
        match caller {
            Some(caller) if caller.sp > frame.sp => frame = caller,
            _ => return WalkEnd::Lost,
        }
        // A call that never returns may be the last instruction of its function.
        instruction = frame.pc.wrapping_sub(1);
    }
    WalkEnd::Stopped
}

/// Memory, behind a test of whether a word of it may be read.
struct Stack<F>(F);

impl<F: FnMut(usize) -> bool> Stack<F> {
    #[inline(always)]
    fn word(&mut self, address: usize) -> Option<usize> {
        // SAFETY: the caller of the walk vouches for every word that passes the test.
        self.0(address).then(|| unsafe { (address as *const usize).read_unaligned() })
    }

    #[inline(always)]
    fn caller(&mut self, frame: &Frame, cfa: Cfa, offset: isize, bp: SavedBp) -> Option<Frame> {
        let sp = match cfa {
            Cfa::FromSp => frame.sp.wrapping_add_signed(offset),
            Cfa::FromBp => frame.bp.wrapping_add_signed(offset),
            Cfa::StoredNearBp => self.word(frame.bp.wrapping_add_signed(offset))?,
            Cfa::StoredNearSp => self
                .word(frame.sp.wrapping_add_signed(offset))?
                .wrapping_add(WORD),
        };
        self.caller_at(frame, sp, bp)
    }

    #[inline(always)]
    fn caller_at(&mut self, frame: &Frame, sp: usize, bp: SavedBp) -> Option<Frame> {
        let pc = self.word(sp.wrapping_sub(WORD))?;
        let bp = match bp {
            SavedBp::Unchanged => frame.bp,
            SavedBp::AtBp => self.word(frame.bp)?,
            SavedBp::BelowCfa(distance) => {
                let slot = sp.wrapping_sub(distance);
                // Compilers leave the rule standing after an epilogue has popped the register.
                self.word(slot).or((slot < frame.sp).then_some(frame.bp))?
            }
        };
        Some(Frame { pc, sp, bp })
    }

    /// When a handler returns to the trampoline, the kernel's context is at the top of the stack.
    fn interrupted(&mut self, trampoline: &Frame) -> Option<Frame> {
        let frame = Context(Address(trampoline.sp)).frame_by(|at| self.word(at.0))?;
        Some(Frame {
            pc: frame.pc.wrapping_add(1),
            ..frame
        })
    }
}
