//! How room is found, and how it is given back. The other files hold the mechanisms.
//!
//! A small object comes from the first of these that has room:
//!
//! 1. the thread's cache;
//! 2. the blocks of its arena;
//! 3. free pages that are still resident;
//! 4. garbage that the sweep has yet to reach;
//! 5. while the program leaks, a block that another arena can spare;
//! 6. clean pages, for which the heap may grow.
//!
//! A large object skips the steps that concern slots. Room goes back the same way: from a full
//! cache to the blocks, from an empty block or a large object to the free pages, and from those to
//! the kernel when `footprint` finds that they exceed their allowance.

use super::class::{BLOCK_UNIT, Class};
use super::footprint::{self, ALWAYS_KEPT};
use super::large::{self, REMAP_BYTES};
use super::object::{Home, Object};
use super::origin::Origin;
use super::space::{LARGE, SMALL};
use super::state::State;
use super::{arena, cache, counters, epoch, sweep};
use crate::base::Address;
use crate::os::{PAGE, memory};

/// `None` means that the heap cannot grow; so for the others.
pub fn allocate_small(class: Class) -> Option<Address> {
    cache::allocate(class, find_slots)
}

/// Fills `into` from its end with reserved slots, and returns how many.
fn find_slots(arena: u8, class: Class, into: &mut [Address]) -> usize {
    let units = class.shape().block_units as usize;
    let mut fresh = None;
    loop {
        let taken = arena::take(arena, class, fresh.take(), into);
        if taken > 0 {
            return taken;
        }
        if SMALL.dirty_bytes() >= units * BLOCK_UNIT {
            fresh = SMALL.allocate_dirty(units, BLOCK_UNIT);
        }
        let adopts = || epoch::is_leaking() && arena::adopt_block(arena, class);
        if fresh.is_none() && !sweep::advance_small() && !adopts() {
            fresh = grow(|| SMALL.allocate_clean(units, BLOCK_UNIT));
            if fresh.is_none() {
                return 0;
            }
        }
    }
}

/// `size` and `alignment` must not exceed [`large::MAX_SIZE`].
pub fn allocate_large(
    size: usize,
    alignment: usize,
    zeroed: bool,
    origin: Origin,
) -> Option<Address> {
    let pages = large::pages_for(size);
    loop {
        if let Some(span) = LARGE.allocate_dirty(pages, alignment) {
            return Some(large::format(span, zeroed, origin));
        }
        if !sweep::advance_large() {
            let span = grow(|| LARGE.allocate_clean(pages, alignment))?;
            return Some(large::format(span, false, origin));
        }
    }
}

/// Runs `allocate`, which takes clean memory, once all garbage is found, and makes up for the
/// growth with free pages elsewhere.
fn grow<T>(allocate: impl FnOnce() -> Option<T>) -> Option<T> {
    sweep::finish();
    let allocated = allocate();
    footprint::trim();
    allocated
}

/// Gives a large object room for `size` bytes where it lies, if that can be done.
pub fn resize_large(object: Address, size: usize) -> bool {
    let Some(span) = LARGE.span_at(object) else {
        return false;
    };
    let (old, new) = (span.len(), large::pages_for(size));
    if new > old {
        // Garbage is room too, and copying costs less than faulting in new pages.
        sweep::finish_large();
        if LARGE.extend(span, new, old * PAGE < REMAP_BYTES).is_none() {
            return false;
        }
    } else if new < old && !span.altered.get() {
        LARGE.truncate(span, new);
    }
    counters::count_in_use((span.len() as isize - old as isize) * PAGE as isize);
    footprint::trim();
    true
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
            Home::Large(_) if object.is_altered() => _ = memory::renew(object.extent),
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
        used / BLOCK_UNIT / 2
    } else {
        16
    });
    footprint::decay();
    footprint::trim();
}

/// Gives back every free page and all the address space it can; tells whether there was any.
pub fn give_back_all() -> bool {
    cache::flush();
    sweep::finish();
    footprint::give_back_all()
}

/// The bytes in use, up to date, and without what waits in this thread's cache.
pub fn in_use_by_program() -> usize {
    arena::report_all();
    counters::in_use().saturating_sub(cache::reserved_bytes())
}
