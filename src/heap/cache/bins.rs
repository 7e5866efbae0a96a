//! One thread's bins. They start small and grow with use, so a thread that allocates little
//! holds little.

use super::capacity;
use crate::base::relaxed::Flag;
use crate::base::{Address, Extent, Stopped};
use crate::heap::arena;
use crate::heap::class::{self, Class};
use crate::os::{PAGE, memory, tls};
use core::sync::atomic::{Ordering::SeqCst, compiler_fence};

const FIRST_LIMIT: usize = 4;
const GROWTH: usize = 4;
/// A class is cached only once the thread has come for it so many times.
const WARM_UP: u8 = 8;
const FREED_ROOM: usize = 128;

/// Room for every bin at every size that it passes through, each behind a null entry.
const STORAGE: usize = {
    let (shapes, mut words, mut class) = (class::shapes(), 1, 1);
    while class <= class::COUNT {
        let mut limit = FIRST_LIMIT;
        while limit < shapes[class].cache_limit {
            words += limit + 1;
            limit *= GROWTH;
        }
        words += shapes[class].cache_limit + 1;
        class += 1;
    }
    words
};

/// Given an arena and a class, fills a slice from its end with reserved slots, and returns how many.
pub trait Supply: Fn(u8, Class, &mut [Address]) -> usize {}

impl<F: Fn(u8, Class, &mut [Address]) -> usize> Supply for F {}

pub fn take_one(supply: impl Supply, arena: u8, class: Class) -> Option<Address> {
    let mut slot = [Address::NULL];
    (supply(arena, class, &mut slot) == 1).then_some(slot[0])
}

/// A freed slot with its class, in one word.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Freed(usize);

impl Freed {
    #[inline(always)]
    pub fn new(slot: Address, class: Class) -> Self {
        Self(slot.0 << u8::BITS | class.index())
    }

    #[inline(always)]
    fn parts(self) -> (Address, Class) {
        // SAFETY: `new` put a class there.
        (Address(self.0 >> u8::BITS), unsafe {
            Class::from_number(self.0 as u8).unwrap_unchecked()
        })
    }
}

/// A bin's entries lie below its top, down to a null one; its end is as high as the top may go.
#[repr(C, align(128))]
pub struct Cache {
    tops: [*mut Address; class::COUNT + 1],
    ends: [*mut Address; class::COUNT + 1],
    limits: [u16; class::COUNT + 1],
    visits: [u8; class::COUNT + 1],
    pub arena: u8,
    /// The thread is in the middle of changing the cache by more than a fast path.
    pub is_busy: Flag,
    /// Keeps its bins to a quarter, because threads far outnumber processors.
    pub thrifty: bool,
    /// The thread has freed something since this was last cleared.
    pub has_freed: bool,
    pub next_idle: Address,
    /// The bytes that its bins can hold.
    capacity: usize,
    was_stripped: bool,
    storage_used: usize,
    /// Filled up to where the thread's `FREED_NEXT` points.
    freed: [Freed; FREED_ROOM],
    storage: [Address; STORAGE],
}

/// Not by `memmove`, which would leave the addresses in vector registers for a scan to find.
fn slide_down(entries: &mut [Address], by: usize) {
    for index in by..entries.len() {
        // SAFETY: the pointer is to an element.
        entries[index - by] = unsafe { (&raw const entries[index]).read_volatile() };
    }
}

impl Cache {
    /// Makes this the calling thread's cache, with empty bins.
    pub fn install(&mut self) {
        self.reset();
        self.was_stripped = false;
        tls::CACHE.set(Address::of(self).0);
        tls::FREED_NEXT.set(Extent::of(&self.freed).start.0);
        tls::FREED_END.set(Extent::of(&self.freed).end.0);
    }

    /// Returns the bins, which must be empty, to their first size.
    pub fn reset(&mut self) {
        capacity::note_lost(core::mem::take(&mut self.capacity));
        let above_null = self.storage[1..].as_mut_ptr();
        self.tops.fill(above_null);
        self.ends.fill(above_null);
        self.limits.fill(0);
        self.visits.fill(0);
        self.storage_used = 1;
    }

    /// Gives back all the slots and pages of the cache of another thread, which must be
    /// outside the allocator. `freed_next` is that thread's own word of the name.
    pub fn strip(&mut self, _: &Stopped, freed_next: &mut usize) {
        self.sort_freed_up_to(Address(core::mem::replace(
            freed_next,
            Extent::of(&self.freed).start.0,
        )));
        Class::all().for_each(|class| self.trim(class, 0));
        let used = Extent::of(&self.storage[1..self.storage_used.max(1)]).shrink_to(PAGE);
        self.reset();
        self.was_stripped = true;
        // SAFETY: no bin lies in that storage any more.
        unsafe { memory::discard(used) };
    }

    #[inline(always)]
    pub fn pop(&mut self, class: Class) -> Option<Address> {
        // SAFETY: below the top lies an entry or the null one.
        let (top, slot) = unsafe {
            let top = self.tops[class.index()].sub(1);
            (top, top.read())
        };
        (!slot.is_null()).then(|| {
            self.tops[class.index()] = top;
            slot
        })
    }

    #[inline(always)]
    pub fn push(&mut self, slot: Address, class: Class) {
        if self.has_room(class) || self.make_room(slot, class) {
            let top = self.tops[class.index()];
            // SAFETY: the bin has room.
            unsafe {
                self.tops[class.index()] = top.add(1);
                top.write(slot);
            }
        }
    }

    /// Whether [`Self::push`] would take no detour.
    #[inline(always)]
    pub fn has_room(&self, class: Class) -> bool {
        self.tops[class.index()] != self.ends[class.index()]
    }

    /// A class that is not cached gives the slot straight back. So does one that has only just
    /// become so, as the slot may have been allocated by another thread.
    #[inline(never)]
    fn make_room(&mut self, slot: Address, class: Class) -> bool {
        let limit = self.limit(class);
        if !self.enlarge(class) && limit > 0 {
            self.trim(class, limit / 2);
        } else if limit == 0 {
            arena::give_back(&[slot]);
        }
        limit > 0
    }

    #[inline(never)]
    pub fn sort_freed(&mut self) {
        let end = Address(tls::FREED_NEXT.get());
        tls::FREED_NEXT.set(Extent::of(&self.freed).start.0);
        self.sort_freed_up_to(end);
    }

    #[inline(always)]
    fn sort_freed_up_to(&mut self, end: Address) {
        let count = (end - Extent::of(&self.freed).start) / size_of::<Freed>();
        self.has_freed |= count > 0;
        for index in 0..count.min(FREED_ROOM) {
            let (slot, class) = self.freed[index].parts();
            self.push(slot, class);
        }
    }

    /// Stocks an empty bin, and pops from it.
    pub fn refill(&mut self, class: Class, supply: impl Supply) -> Option<Address> {
        self.sort_freed();
        // With too few slots going round, every few allocations would end up here.
        if self.entries(class).len() * 8 <= self.full_limit(class) {
            if !self.enlarge(class) && self.limit(class) == 0 {
                return take_one(supply, self.arena, class);
            }
            self.take_from(supply, class);
        }
        self.pop(class)
    }

    fn take_from(&mut self, supply: impl Supply, class: Class) {
        let wanted = (self.limit(class) * 3 / 4).saturating_sub(self.entries(class).len());
        if wanted == 0 {
            return;
        }
        // SAFETY: the bin has room for `wanted` entries from its top on.
        let room = unsafe { core::slice::from_raw_parts_mut(self.tops[class.index()], wanted) };
        let taken = supply(self.arena, class, room);
        if taken < wanted {
            slide_down(room, wanted - taken);
        }
        self.tops[class.index()] = room[taken..].as_mut_ptr();
    }

    pub fn flush(&mut self) {
        self.sort_freed();
        Class::all().for_each(|class| self.trim(class, 0));
    }

    pub fn reserved_bytes(&mut self) -> usize {
        self.sort_freed();
        Class::all()
            .map(|it| self.entries(it).len() * it.shape().slot_bytes)
            .sum()
    }

    fn full_limit(&self, class: Class) -> usize {
        (class.shape().cache_limit / if self.thrifty { 4 } else { 1 }).max(FIRST_LIMIT)
    }

    fn limit(&self, class: Class) -> usize {
        self.limits[class.index()].into()
    }

    fn entries(&mut self, class: Class) -> &mut [Address] {
        // SAFETY: a bin's storage starts `limit` entries below its end, and is filled up to its top.
        unsafe {
            let bottom = self.ends[class.index()].sub(self.limit(class));
            core::slice::from_raw_parts_mut(
                bottom,
                self.tops[class.index()].offset_from_unsigned(bottom),
            )
        }
    }

    /// Moves a bin to larger storage, unless it has its full size or is still warming up.
    fn enlarge(&mut self, class: Class) -> bool {
        if self.visits[class.index()] < WARM_UP {
            self.visits[class.index()] += 1;
            return false;
        }
        let limit = (self.limit(class) * GROWTH).clamp(FIRST_LIMIT, self.full_limit(class));
        if limit == self.limit(class) {
            return false;
        }
        let entries: *const [Address] = self.entries(class);
        // SAFETY: `STORAGE` has room for every size of every bin, and the new part is unused.
        unsafe {
            let bottom = self.storage.as_mut_ptr().add(self.storage_used + 1);
            bottom.sub(1).write(Address::NULL);
            (0..entries.len())
                .for_each(|index| bottom.add(index).write_volatile((*entries)[index]));
            self.tops[class.index()] = bottom.add(entries.len());
            self.ends[class.index()] = bottom.add(limit);
        }
        let gained = (limit - self.limit(class)) * class.shape().slot_bytes;
        capacity::note_gained(gained, self.was_stripped);
        self.capacity += gained;
        self.storage_used += limit + 1;
        self.limits[class.index()] = limit as u16;
        true
    }

    /// Gives back all but the newest `kept` entries.
    fn trim(&mut self, class: Class, kept: usize) {
        let entries = self.entries(class);
        let excess = entries.len() - kept;
        if excess > 0 {
            arena::give_back(&entries[..excess]);
            slide_down(entries, excess);
            self.tops[class.index()] = entries[kept..].as_mut_ptr();
        }
    }
}

#[inline(always)]
pub fn current() -> *mut Cache {
    Address(tls::CACHE.get()).as_ptr()
}

pub fn exists() -> bool {
    !current().is_null()
}

/// Runs `body` on this thread's cache, if it has one.
#[inline(always)]
pub fn with_cache<R>(body: impl FnOnce(&mut Cache) -> R) -> Option<R> {
    // SAFETY: the cache is this thread's own, and no `body` comes back here.
    let cache = unsafe { current().as_mut() }?;
    cache.is_busy.set(true);
    compiler_fence(SeqCst);
    let result = body(cache);
    compiler_fence(SeqCst);
    cache.is_busy.set(false);
    Some(result)
}
