//! How room is found, and how it is given back. The other files hold the mechanisms.
//!
//! A small object comes from the first of these that has room:
//!
//! 1. the thread's cache;
//! 2. the slabs of its arena;
//! 3. free pages that are still resident;
//! 4. garbage that the sweep has yet to reach;
//! 5. while the program leaks, a slab that another arena can spare;
//! 6. clean pages, for which the heap may grow.
//!
//! A large object skips the steps that concern slots. Room goes back the same way: from a full
//! cache to the slabs, from an empty slab or a large object to the free pages, and from those to
//! the kernel when `footprint` finds that they exceed their allowance.

use super::class::{Class, FULL_SLAB_STEP, SLAB_UNIT};
use super::footprint::{self, ALWAYS_KEPT};
use super::large::{self, REMAP_BYTES};
use super::object::{Home, Object};
use super::origin::Origin;
use super::space::{LARGE, SMALL, hold};
use super::span::Kind;
use super::state::State;
use super::{address_space, arena, cache, chunks, counters, epoch, sweep, thinning};
use crate::base::relaxed::Word;
use crate::base::{Address, Extent};
use crate::os::{Errno, HUGE_PAGE, PAGE, memory};

/// What is worth its cost for new slots. The caller knows the program, and the heap does not.
#[derive(Clone, Copy, Default)]
pub struct Care {
    /// To clear those that were left with pointers in them.
    pub wipes: bool,
    pub takes_huge_pages: bool,
}

/// `None` means that the heap cannot grow; so for the others.
pub fn allocate_small(class: Class, care: Care) -> Option<Address> {
    cache::allocate(class, |arena, class, into: &mut _| {
        find_slots(arena, class, care, into)
    })
}

/// Fills `into` from its end with reserved slots, and returns how many.
fn find_slots(arena: u8, class: Class, care: Care, into: &mut [Address]) -> usize {
    let mut fresh = None;
    loop {
        let units = match arena::take(arena, class, fresh.take(), care.wipes, into) {
            Ok(taken) => return taken,
            Err(units) => units,
        };
        if SMALL.dirty_bytes() >= units * SLAB_UNIT {
            fresh = SMALL.allocate_dirty(units, SLAB_UNIT);
        }
        let steals = || epoch::is_leaking() && arena::steal_slab(arena, class);
        if fresh.is_none() && !sweep::advance_small() && !steals() && !draw_on_reserve(units) {
            fresh = grow(|| {
                SMALL.allocate_clean(
                    units,
                    SLAB_UNIT,
                    is_growing_densely(class, units) && care.takes_huge_pages,
                )
            });
            if fresh.is_none() {
                return 0;
            }
        }
    }
}

/// Moves resident pages from the large space to the small one, for a program that has faulted in a
/// reserve by one large block and asked to keep it. Tells whether it did.
fn draw_on_reserve(units: usize) -> bool {
    let bytes = HUGE_PAGE.max(units * SLAB_UNIT);
    let has_reserve =
        address_space::large_reserve() >= bytes && LARGE.dirty_bytes() >= bytes && !hold::is_held();
    let Some(source) = has_reserve
        .then(|| LARGE.allocate_dirty(bytes / PAGE, PAGE))
        .flatten()
    else {
        return false;
    };
    let Some(target) = SMALL.allocate_clean(bytes / SLAB_UNIT, SLAB_UNIT, false) else {
        LARGE.release(source, Kind::Dirty);
        return false;
    };
    let (from, to) = (LARGE.extent_of(source), SMALL.extent_of(target));
    // SAFETY: both spans are in transit, so ours alone.
    let moved = unsafe { memory::move_mapping(from, to) }.is_ok();
    let kind = match moved {
        true => Kind::Dirty,
        // The kernel may have unmapped the destination before it gave up.
        false if memory::map(to).is_err() && memory::check_mapped(to) == Err(Errno::NO_MEMORY) => {
            Kind::Unmapped
        }
        false => Kind::Clean,
    };
    LARGE.release(source, if moved { Kind::Unmapped } else { Kind::Dirty });
    SMALL.release(target, kind);
    moved
}

/// Whether the recent growth of the small space, with this slab, is nearly all in slots that get
/// touched whole. A huge page would make the untouched parts of the others resident.
fn is_growing_densely(class: Class, units: usize) -> bool {
    /// Rises with sparse slabs, and falls an eighth as fast with dense ones.
    static SPARSE_BYTES: Word = Word::new(0);
    let (bytes, before) = (units * SLAB_UNIT, SPARSE_BYTES.get());
    SPARSE_BYTES.set(match class.may_be_sparse() {
        true => (before + bytes).min(HUGE_PAGE / 2),
        false => before.saturating_sub(bytes / 8),
    });
    SPARSE_BYTES.get() < HUGE_PAGE / 8 && !address_space::is_limited() && !footprint::is_cramped()
}

/// Pages that have had an owner are cleared if `is_stale` says so.
/// `size` and `alignment` must not exceed [`large::MAX_SIZE`].
pub fn allocate_large(
    size: usize,
    alignment: usize,
    zeroed: bool,
    is_stale: impl Fn(Extent) -> bool,
    origin: Origin,
) -> Option<Address> {
    let pages = large::pages_for(size);
    loop {
        if let Some(span) = LARGE.allocate_dirty(pages, alignment) {
            let zeroed = zeroed || is_stale(LARGE.extent_of(span));
            return Some(large::format(span, zeroed, origin));
        }
        if !sweep::advance_large() {
            let span = grow(|| LARGE.allocate_clean(pages, alignment, false))?;
            return Some(large::format(span, false, origin));
        }
    }
}

/// Runs `allocate`, which takes clean memory, once all garbage is found, and makes up for the
/// growth with free pages elsewhere.
fn grow<T>(allocate: impl FnOnce() -> Option<T>) -> Option<T> {
    sweep::finish();
    if footprint::is_cramped() {
        thinning::hasten(64);
    } else if epoch::is_leaking() && counters::occupied() > footprint::expected() + ALWAYS_KEPT {
        thinning::hasten(16);
    }
    let allocated = allocate();
    footprint::trim();
    allocated
}

/// Gives a large object room for `size` bytes where it lies, if that can be done. What it gains may
/// be `zeroed`.
pub fn resize_large(object: Address, size: usize, zeroed: bool) -> bool {
    let Some(span) = LARGE.span_at(object) else {
        return false;
    };
    let (old, new) = (span.len(), large::pages_for(size));
    if new > old {
        // Garbage is room too, and copying costs less than faulting in new pages.
        sweep::finish_large();
        let spare_faults = old * PAGE < REMAP_BYTES && new - old >= old / 4;
        if LARGE.extend(span, new, spare_faults).is_none() {
            return false;
        }
        if zeroed {
            // SAFETY: the pages were free, and the program has not been told of them yet.
            unsafe { large::clear(Extent::new(object + old * PAGE, (new - old) * PAGE)) };
        }
    // What is within its headroom stays: the object may be growing into it.
    } else if new + headroom(new) + 1 < old && !span.altered.get() {
        LARGE.truncate(span, new);
    }
    counters::count_in_use((span.len() as isize - old as isize) * PAGE as isize);
    footprint::trim();
    true
}

/// What to add for an object that moves to grow by a small step, as it is likely to do again.
pub fn headroom(size: usize) -> usize {
    if address_space::is_limited() {
        0
    } else {
        size / 4
    }
}

/// Moves a large object to where it has room for `size` bytes, without ever mapping both places.
pub fn move_large(object: Address, size: usize) -> Option<Address> {
    let span = LARGE.span_at(object).filter(|span| !span.altered.get())?;
    let added = large::pages_for(size).checked_sub(span.len())?;
    let start = LARGE.move_and_extend(span, span.len() + added)?;
    counters::count_in_use((added * PAGE) as isize);
    Some(start)
}

/// Frees an allocated object.
pub fn free(object: Object) {
    object.set_state(State::RESERVED);
    match object.home {
        Home::Small(class) => cache::free(object.extent.start, class),
        Home::Large(span) => {
            counters::count_in_use(-(object.extent.len() as isize));
            large::release(span);
            footprint::trim();
        }
    }
}

/// Empties an allocated object, and leaves it for a collection to reclaim.
pub fn quarantine(object: Object) {
    // SAFETY: the program has given the object up, and altered pages are made plain first.
    unsafe {
        match object.home {
            Home::Small(_) => object.extent.fill(0),
            Home::Large(_) if object.is_altered() || chunks::are_enabled() => {
                _ = memory::renew(object.extent)
            }
            Home::Large(_) => memory::discard(object.extent),
        }
    }
    object.set_state(State::QUARANTINED);
}

/// For a program that goes on allocating; called now and then.
pub fn housekeep() {
    let used = counters::used();
    // When most of the heap has died, the allocator would never need to look at it all.
    let mostly_garbage = used > 4 * (counters::in_use() + ALWAYS_KEPT);
    sweep::advance(if mostly_garbage {
        used / FULL_SLAB_STEP / 2
    } else {
        16
    });
    thinning::advance(footprint::expected());
    footprint::decay();
    footprint::trim();
}

/// Gives back what it takes to hold no more than `ceiling` bytes of pages, and tells whether that
/// could be done. Free pages are kept only for objects that come to no more than `heap_limit`.
pub fn fit(ceiling: usize, heap_limit: usize) -> bool {
    footprint::set_limits(ceiling, heap_limit);
    if counters::occupied() > ceiling {
        sweep::finish();
    }
    if counters::occupied() > ceiling {
        thinning::hasten(64);
    }
    footprint::trim();
    counters::occupied() <= ceiling
}

/// Gives back every free page and all the address space it can; tells whether there was any.
pub fn give_back_all() -> bool {
    cache::flush();
    sweep::finish();
    address_space::update();
    thinning::finish() | footprint::give_back_all()
}

/// Gives back the address space that a new limit would count, as far as `mallopt` allows.
pub fn unmap_unused() {
    address_space::update();
    footprint::trim();
    SMALL.shrink();
    LARGE.shrink();
}

/// The bytes in use, up to date, and without what waits in this thread's cache.
pub fn in_use_by_program() -> usize {
    arena::report_all();
    counters::in_use().saturating_sub(cache::reserved_bytes())
}
