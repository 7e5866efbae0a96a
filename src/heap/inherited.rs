//! The part of the heap that a forked process shares with its parent.
//!
//! Marking writes state bytes and reuse writes slots, and either would make a private copy of a
//! shared page. So a child treats what it inherited as *old*: it is never condemned, and is scanned
//! as a root instead. A child that outgrows this arrangement adopts the old spans for good.

use super::span::Span;
use crate::base::relaxed::{Flag, U32};

static GENERATION: U32 = U32::new(0);
static IS_SET_APART: Flag = Flag::new(false);

/// Makes every span old. Called in the child of a fork, where it takes no lock.
pub fn set_apart() {
    GENERATION.set(GENERATION.get().wrapping_add(1));
    IS_SET_APART.set(true);
}

/// Ends the distinction. The world must be stopped.
pub fn adopt() {
    IS_SET_APART.set(false);
}

/// While this holds, no block from before the last fork is reclaimed.
pub fn is_set_apart() -> bool {
    IS_SET_APART.get()
}

pub(super) fn generation() -> u32 {
    GENERATION.get()
}

#[inline]
pub(super) fn is_old(span: &Span) -> bool {
    is_set_apart() && span.generation.get() != generation()
}
