//! *Old* memory is never condemned, and is scanned as a root instead. Its pages are shared, with a
//! parent or with a file, and either marking or reuse would make private copies of them.
//!
//! A forked child's *inherited* spans are old until it adopts them. A slab that has been file-backed
//! is *tenured*, and stays so when it comes back, since unread pages may still point into it.

use super::space::SMALL;
use super::span::{Kind, Span};
use super::{chunks, epoch};
use crate::base::relaxed::{Flag, Word};
use crate::base::{Address, Extent, Stopped};

/// One more than the id of the parent, while what was inherited from it is old.
static PARENT: Word = Word::new(0);
static HAS_TENURED: Flag = Flag::new(false);
static IS_UNDER_REVIEW: Flag = Flag::new(false);

/// While this is set, within one pause, tenured and file-backed slabs are like all others.
pub fn set_under_review(_: &Stopped, is_set: bool) {
    IS_UNDER_REVIEW.set(is_set);
}

#[inline]
pub fn is_under_review() -> bool {
    IS_UNDER_REVIEW.get()
}

/// Whether there are slabs whose state bytes are not to be read, since that could wait for a disk.
pub fn avoids_files() -> bool {
    chunks::bytes()[1] > 0 && !is_under_review()
}

/// Makes every span old. Called in the child of a fork, where it takes no lock.
pub fn inherit_from(parent: usize) {
    epoch::start_generation();
    PARENT.set(parent + 1);
}

/// Takes the inherited spans for this process's own.
pub fn adopt(_: &Stopped) {
    PARENT.set(0);
}

/// While there is one, no object from before the last fork is reclaimed.
pub fn parent() -> Option<usize> {
    PARENT.get().checked_sub(1)
}

#[inline]
pub(super) fn is_inherited(span: &Span) -> bool {
    parent().is_some() && span.generation.get() != epoch::generation()
}

#[inline]
pub(super) fn is_old(span: &Span) -> bool {
    is_inherited(span) || span.tenured.get() && !is_under_review()
}

pub(super) fn exists() -> bool {
    parent().is_some() || HAS_TENURED.get()
}

#[inline]
pub fn is_tenured(address: Address) -> bool {
    SMALL.span_at(address).is_some_and(|it| it.tenured.get()) && !is_under_review()
}

/// Tenures the slabs in `extent`, which must hold no garbage. Their free slots then stay unused,
/// until the program frees into them.
pub fn tenure(stopped: &Stopped, extent: Extent) {
    for slab in SMALL.spans_in(stopped, extent) {
        HAS_TENURED.set(true);
        slab.tenured.set(true);
        slab.reopened.set(false);
    }
}

/// Makes the tenured slabs young again. No chunk may be file-backed.
pub fn end_tenure(stopped: &Stopped) {
    if HAS_TENURED.replace(false) {
        SMALL
            .spans(stopped, Kind::Slab)
            .for_each(|slab| slab.tenured.set(false));
    }
}
