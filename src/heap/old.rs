//! *Old* memory is never condemned, and is scanned as a root instead. Its pages are shared, with a
//! parent or with a file, and either marking or reuse would make private copies of them.
//!
//! A forked child's *inherited* spans are old until it adopts them. A slab that has been file-backed
//! is *tenured*, and stays so when it comes back, since unread pages may still point into it.

use super::epoch;
use super::space::SMALL;
use super::span::{Kind, Span};
use crate::base::relaxed::{Flag, Word};
use crate::base::{Address, Extent, Stopped};

/// One more than the id of the parent, while what was inherited from it is old.
static PARENT: Word = Word::new(0);
static HAS_TENURED: Flag = Flag::new(false);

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
    is_inherited(span) || span.tenured.get()
}

pub(super) fn exists() -> bool {
    parent().is_some() || HAS_TENURED.get()
}

#[inline]
pub fn is_tenured(address: Address) -> bool {
    SMALL.span_at(address).is_some_and(|it| it.tenured.get())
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
