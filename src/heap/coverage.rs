//! How much of the heap a marking takes in.

use super::span::Span;
use super::{chunks, old};
use crate::base::{Address, Extent};

/// Brings file-backed chunks within a marker's reach, a few at a time. It serves one thread.
pub trait Pager: Sync {
    /// Passes on the parts of `range`, which lies in one object, that can be scanned now. Defers the others.
    fn sort(&self, range: Extent, scan: &mut dyn FnMut(Extent));

    /// Passes on some of what was deferred, and tells whether there was any.
    fn resume(&self, scan: &mut dyn FnMut(Extent)) -> bool;

    /// For one who goes through the objects in order, and is about to read the origin of one at `address`.
    fn open(&self, address: Address);

    /// Has the state bytes of `chunks` at hand while `read` runs.
    fn with_states(&self, chunks: Extent, read: &mut dyn FnMut());
}

#[derive(Clone, Copy)]
pub enum Coverage {
    /// Old memory is a root, and file-backed chunks are not read.
    Partial,
    /// Tenured and file-backed slabs are like all others.
    Full(&'static dyn Pager),
}

impl Coverage {
    #[inline(always)]
    pub fn is_full(self) -> bool {
        matches!(self, Self::Full(_))
    }

    /// As [`Pager::sort`].
    #[inline(always)]
    pub fn sort(self, range: Extent, mut scan: impl FnMut(Extent)) {
        match self {
            Self::Partial => scan(range),
            Self::Full(pager) => pager.sort(range, &mut scan),
        }
    }

    /// As [`Pager::resume`].
    pub fn resume(self, mut scan: impl FnMut(Extent)) -> bool {
        matches!(self, Self::Full(pager) if pager.resume(&mut scan))
    }

    /// As [`Pager::open`].
    #[inline(always)]
    pub fn open(self, address: Address) {
        if let Self::Full(pager) = self {
            pager.open(address);
        }
    }

    /// Whether there are slabs whose state bytes are not to be read, since that could wait for a disk.
    pub(super) fn avoids_files(self) -> bool {
        chunks::bytes()[1] > 0 && !self.is_full()
    }

    #[inline]
    pub(super) fn is_old(self, span: &Span) -> bool {
        match self {
            Self::Partial => old::is_old(span),
            Self::Full(_) => old::is_inherited(span),
        }
    }
}
