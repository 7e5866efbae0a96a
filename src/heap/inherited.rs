//! The part of the heap that a forked process shares with its parent.
//!
//! Marking writes state bytes and reuse writes slots, and either would make a private copy of a
//! shared page. So a child treats what it inherited as *old*: it is never condemned, and is scanned
//! as a root instead. A child that outgrows this arrangement adopts the old spans for good.
//!
//! Blocks that spilling has tenured are old too, in any process.

use super::span::Span;
use crate::base::relaxed::{Flag, U32};

static GENERATION: U32 = U32::new(0);
static IS_SET_APART: Flag = Flag::new(false);
static HAS_TENURED: Flag = Flag::new(false);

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
pub(super) fn is_inherited(span: &Span) -> bool {
    is_set_apart() && span.generation.get() != generation()
}

#[inline]
pub(super) fn is_old(span: &Span) -> bool {
    is_inherited(span) || span.tenured.get()
}

pub(super) fn any_is_old() -> bool {
    is_set_apart() || HAS_TENURED.get()
}

/// Its free slots then stay unused, until the program frees into it.
pub(super) fn tenure(block: &Span) {
    HAS_TENURED.set(true);
    block.tenured.set(true);
    block.reopened.set(false);
}

pub(super) fn end_tenure<'a>(blocks: impl Iterator<Item = &'a Span>) {
    if HAS_TENURED.replace(false) {
        blocks.for_each(|block| block.tenured.set(false));
    }
}
