//! Spans: runs of a space's units that hold one slab, one large object, or nothing.

use super::epoch;
use super::state::StateCell;
use crate::base::Address;
use crate::base::relaxed::{Flag, U8, U16, U32, Word};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A descriptor that describes nothing.
    Unused,
    /// Free, and still in memory.
    Dirty,
    /// Free, and known to be zero: never touched, or given back.
    Clean,
    /// Free, and unmapped, since it would count against limits on address space.
    Unmapped,
    /// Free, but in a file-backed chunk.
    Stranded,
    /// On its way from one use to another.
    InTransit,
    Slab,
    Large,
}

/// A span's descriptor, in a side table. Descriptors are reused but never unmapped.
#[repr(C, align(64))]
pub struct Span {
    start: Word,
    previous: Word,
    next: Word,
    /// Where the span lies, in units from the boundary.
    pub first: U32,
    pub units: U32,
    pub id: U32,
    kind: U8,

    // For a slab, guarded by the lock of its arena:
    pub class: U8,
    pub arena: U8,
    pub listed: Flag,
    /// The span was made of clean pages, and nothing from the cursor on has ever been taken.
    pub zero_ahead: Flag,
    /// This process has freed into the slab, so it may use it even if it was inherited.
    pub reopened: Flag,
    /// How often thinning has come by since a slot was taken or freed.
    pub idle_rounds: U8,
    /// A bit for each eighth of the slab in which all states are known to be zero.
    pub empty_eighths: U8,
    /// How many of its pages thinning has given back.
    pub thinned: U8,
    /// It is or has been file-backed, so its objects are old.
    pub tenured: Flag,
    pub slots: U16,
    /// Slots that are allocated or reserved, and garbage too while `epoch` is out of date.
    pub taken: U16,
    /// Where the search for available slots goes on, in granules.
    pub cursor: U16,
    pub epoch: U32,

    // For a large object:
    pub state: StateCell,
    /// The program has changed the protection, locking or mapping of some of its pages.
    pub altered: Flag,
    pub origin: U16,

    /// The process that took the span into use, by its depth in the tree of forks.
    pub generation: U32,
}

const _: () = assert!(size_of::<Span>() == 64);

impl Span {
    #[inline(always)]
    pub fn start(&self) -> Address {
        Address(self.start.get())
    }

    pub fn set_start(&self, start: Address) {
        self.start.set(start.0);
    }

    #[inline(always)]
    pub fn is(&self, kind: Kind) -> bool {
        self.kind.get() == kind as u8
    }

    pub fn set_kind(&self, kind: Kind) {
        self.kind.set(kind as u8);
    }

    /// Whether a slab has yet to be looked at since the latest collection.
    #[inline]
    pub fn may_hold_garbage(&self) -> bool {
        self.epoch.get() != epoch::current() && !self.tenured.get()
    }

    /// Free, and mapped.
    pub fn is_free(&self) -> bool {
        self.is(Kind::Dirty) || self.is(Kind::Clean)
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.units.get() as usize
    }

    /// The first unit after the span.
    pub fn end(&self) -> usize {
        self.first.get() as usize + self.len()
    }

    #[inline(always)]
    pub fn covers(&self, unit: usize) -> bool {
        unit.wrapping_sub(self.first.get() as usize) < self.len()
    }
}

/// A ring of spans, linked through their descriptors.
#[derive(Clone, Copy)]
pub struct SpanList(Option<&'static Span>);

fn follow(link: &Word) -> &'static Span {
    // SAFETY: the links of a listed span point at descriptors, which are never unmapped.
    unsafe { &*Address(link.get()).as_ptr() }
}

fn link(before: &Span, after: &Span) {
    before.next.set(Address::of(after).0);
    after.previous.set(Address::of(before).0);
}

impl SpanList {
    pub const EMPTY: Self = Self(None);

    pub fn first(&self) -> Option<&'static Span> {
        self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static Span> {
        let head = self.0;
        core::iter::successors(head, move |span| {
            Some(follow(&span.next))
                .filter(|&next| head.is_some_and(|head| !core::ptr::eq(next, head)))
        })
    }

    pub fn push_back(&mut self, span: &'static Span) {
        match self.0 {
            Some(head) => {
                link(follow(&head.previous), span);
                link(span, head);
            }
            None => {
                link(span, span);
                self.0 = Some(span);
            }
        }
    }

    pub fn push_front(&mut self, span: &'static Span) {
        self.push_back(span);
        self.0 = Some(span);
    }

    pub fn remove(&mut self, span: &Span) {
        let next = follow(&span.next);
        link(follow(&span.previous), next);
        if self.0.is_some_and(|head| core::ptr::eq(head, span)) {
            self.0 = Some(next).filter(|&next| !core::ptr::eq(next, span));
        }
    }
}
