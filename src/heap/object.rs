//! An object found from an address, small or large alike.

use super::class::Class;
use super::coverage::Coverage;
use super::layout::{GRANULE, TRAILER_BYTES};
use super::origin::Origin;
use super::slab::Slab;
use super::space::LARGE;
use super::span::{Kind, Span};
use super::state::{self, Flags, State, StateCell};
use crate::base::{Address, Extent, Stopped};
use crate::os::PAGE;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

/// A slot or a large object, in any state.
#[derive(Clone, Copy)]
pub struct Object {
    pub extent: Extent,
    pub state: &'static StateCell,
    pub(super) home: Home,
}

#[derive(Clone, Copy)]
pub(super) enum Home {
    Small(Class),
    Large(&'static Span),
}

impl Object {
    #[inline(always)]
    pub(super) fn small(slot: Address, class: Class) -> Self {
        // SAFETY: callers pass a slot of a slab.
        let state = unsafe { state::cell(slot) };
        Self {
            extent: Extent::new(slot, class.shape().slot_bytes),
            state,
            home: Home::Small(class),
        }
    }

    #[inline(always)]
    pub(super) fn large(span: &'static Span) -> Self {
        Self {
            extent: LARGE.extent_of(span),
            state: &span.state,
            home: Home::Large(span),
        }
    }

    #[inline(always)]
    pub fn containing(address: Address) -> Option<Self> {
        match Slab::containing(address) {
            Some(slab) => Some(Self::small(slab.slot_containing(address)?, slab.class)),
            None => LARGE.span_at(address).map(Self::large),
        }
    }

    /// The object that `malloc` returned as `start`, unless it has been freed or reclaimed.
    #[inline]
    pub fn allocated_at(start: Address) -> Option<Self> {
        match state::class_of(start) {
            Some(class) => Some(Self::small(start, class)),
            None => Self::containing(start)
                .filter(|object| object.extent.start == start && object.state.get().is_allocated()),
        }
    }

    pub fn is_large(self) -> bool {
        matches!(self.home, Home::Large(_))
    }

    /// Whether some of its pages may not be plain memory.
    pub fn is_altered(self) -> bool {
        matches!(self.home, Home::Large(span) if span.altered.get())
    }

    pub fn usable_size(self) -> usize {
        self.extent.len() - TRAILER_BYTES
    }

    /// The object must be readable, as one is that was just allocated or is still condemned.
    #[inline(always)]
    pub fn origin(self) -> Origin {
        match self.home {
            // SAFETY: see above.
            Home::Small(class) => unsafe { Origin::of_slot(self.extent.start, class) },
            Home::Large(span) => Origin(span.origin.get()),
        }
    }

    /// Its origin without the size. A large object that has grown may seem to be of another family.
    pub fn family(self) -> u16 {
        let class = match self.home {
            Home::Small(class) => Some(class),
            Home::Large(_) => None,
        };
        self.origin().family(self.usable_size(), class)
    }

    pub fn flags(self) -> Flags {
        self.state.get().flags()
    }

    /// Adds flags to an allocated object.
    pub fn add_flags(self, flags: Flags) {
        if flags != Flags::NONE {
            self.set_state(State::flagged(self.flags().with(flags)));
        }
    }

    /// Leaves an allocated object as it is, for a collection to reclaim.
    pub fn abandon(self) {
        self.set_state(match self.flags().has(Flags::POINTER_FREE) {
            true => State::QUARANTINED,
            false => State::ABANDONED,
        });
    }

    /// Keeps the address in sight until the store is done, lest a collection reclaim the object.
    #[inline(always)]
    pub(super) fn set_state(self, state: State) {
        let start = core::hint::black_box(self.extent.start);
        self.state.set(state);
        compiler_fence(SeqCst);
        core::hint::black_box(start);
    }
}

pub fn large_objects(stopped: &Stopped) -> impl Iterator<Item = Object> {
    LARGE.spans(stopped, Kind::Large).map(Object::large)
}

/// The slots and large objects that may have untouched pages.
pub fn sparse_objects(stopped: &Stopped, coverage: Coverage) -> impl Iterator<Item = Object> {
    let slabs = Slab::all(stopped, coverage).filter(|slab| slab.class.may_be_sparse());
    let slots = slabs.flat_map(|slab| {
        slab.slots()
            .map(move |slot| Object::small(slot, slab.class))
    });
    slots.chain(large_objects(stopped))
}

/// The slots and large objects that overlap `extent`. Exact only while the world is stopped.
pub fn objects_in(mut extent: Extent) -> impl Iterator<Item = Object> {
    core::iter::from_fn(move || {
        let at = (!extent.is_empty()).then_some(extent.start)?;
        let object = Object::containing(at);
        let gap = Slab::containing(at).map_or(PAGE, |_| GRANULE);
        extent.start = object.map_or((at + 1).align_up(gap), |it| it.extent.end.max(at + 1));
        Some(object)
    })
    .flatten()
}
