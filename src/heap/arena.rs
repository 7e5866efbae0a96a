//! Arenas: sets of slabs under one lock each, which thread caches draw from and return to.
//!
//! Threads are spread over the arenas, so they seldom share a lock or a cache line. A slot always
//! goes back to its own slab, whichever thread frees it.

use super::class::{self, Class};
use super::slab::Slab;
use super::space::SMALL;
use super::span::{Kind, Span, SpanList};
use super::state::{self, State};
use super::{chunks, counters, epoch, footprint, old};
use crate::base::relaxed::Word;
use crate::base::{Address, Extent, KIB};
use crate::os::{Guard, Lock, Locks, memory};

pub const MAX_ARENAS: usize = 64;
/// How far an arena's count of bytes in use may run ahead of the shared one.
const UNREPORTED_BYTES: usize = 64 * KIB;

struct Arena {
    /// For each class, the slabs that are worth searching.
    slabs: [SpanList; class::COUNT + 1],
    /// For each class, how many more batches to clear before stale pointers must show again.
    clearing: [u8; class::COUNT + 1],
    /// For each class, how many slabs it has had.
    made: [u8; class::COUNT + 1],
    unreported: isize,
}

#[repr(align(64))]
struct Padded(Lock<Arena>);

static ARENAS: [Padded; MAX_ARENAS] = [const {
    Padded(Lock::new(Arena {
        slabs: [SpanList::EMPTY; class::COUNT + 1],
        clearing: [0; class::COUNT + 1],
        made: [0; class::COUNT + 1],
        unreported: 0,
    }))
}; MAX_ARENAS];

/// Steady while the lock of the pool of caches is held.
static HIGHEST: Word = Word::new(0);

pub fn bring_into_use(arena: usize) {
    HIGHEST.raise_to(arena);
}

fn lock(arena: u8) -> Guard<'static, Arena> {
    ARENAS[usize::from(arena) % MAX_ARENAS].0.lock()
}

/// Reads [`HIGHEST`] only as it goes, by when the pool's lock may have been taken.
fn in_use() -> impl DoubleEndedIterator<Item = &'static Lock<Arena>> {
    let numbers = (0..MAX_ARENAS).filter(|&number| number <= HIGHEST.get());
    numbers.map(|number| &ARENAS[number].0)
}

pub fn locks() -> impl Locks {
    in_use().map(|arena| &arena.raw)
}

/// Brings the shared count of bytes in use up to date.
pub fn report_all() {
    in_use()
        .for_each(|arena| counters::count_in_use(core::mem::take(&mut arena.lock().unreported)));
}

/// Fills `into` from its end with reserved slots, lowest address last, and returns how many. The
/// arena first makes a slab of `fresh`, a span in transit. If it has none, it returns the length
/// of the slab that it needs.
#[inline]
pub fn take(
    number: u8,
    class: Class,
    fresh: Option<&'static Span>,
    wipes: bool,
    into: &mut [Address],
) -> Result<usize, usize> {
    let mut arena = lock(number);
    if let Some(span) = fresh {
        arena.list(Slab::format(span, class, number));
        arena.made[class.index()] = arena.made[class.index()].saturating_add(1);
    }
    let units = class.shape().slab_units(arena.made[class.index()]);
    Some(arena.take(class, wipes, into))
        .filter(|&taken| taken > 0)
        .ok_or(units)
}

/// Takes over a slab that another arena can spare, and tells whether there was one.
pub fn steal_slab(number: u8, class: Class) -> bool {
    lock(number).steal_slab(number, class)
}

/// Makes reserved slots of one class free again.
pub fn give_back(slots: &[Address]) {
    free_slots(slots, |_| true);
}

/// The same for slots of any class. To use those of a file-backed slab would bring its pages back.
pub fn give_back_garbage(slots: &[Address]) {
    free_slots(slots, |slab| !chunks::overlaps_file(slab));
}

#[inline(always)]
fn free_slots(mut slots: &[Address], reopens: impl Fn(Extent) -> bool) {
    let mut locked: Option<(u8, Guard<Arena>)> = None;
    let mut emptied = false;
    while let Some(slab) = slots.first().and_then(|&slot| Slab::containing(slot)) {
        let owner = slab.span.arena.get();
        locked.take_if(|(number, _)| *number != owner);
        let (_, arena) = locked.get_or_insert_with(|| (owner, lock(owner)));
        if slab.span.arena.get() != owner {
            continue;
        }
        let extent = SMALL.extent_of(slab.span);
        let mut count = 0;
        while let Some(&slot) = slots
            .get(count)
            .filter(|&&slot| slot - extent.start < extent.len())
        {
            // SAFETY: the slot lies in the slab.
            unsafe { state::cell(slot) }.set(State::FREE);
            count += 1;
        }
        slots = &slots[count..];
        slab.span
            .taken
            .set(slab.span.taken.get().saturating_sub(count as u16));
        arena.count(-((count * slab.shape().slot_bytes) as isize));
        if reopens(extent) {
            slab.span.reopened.set(true);
        }
        slab.span.idle_rounds.set(0);
        emptied |= arena.file(slab);
    }
    drop(locked);
    if emptied {
        footprint::trim();
    }
}

/// Runs `body` on `span` with its arena locked, if it is a slab and `is_due`.
fn with_slab(span: &'static Span, is_due: impl Fn() -> bool, body: impl FnOnce(&mut Arena, Slab)) {
    let owner = span.arena.get();
    if span.is(Kind::Slab) && is_due() {
        let mut arena = lock(owner);
        // A slab that has changed hands is listed, and is counted when it is searched.
        let is_still_due = span.is(Kind::Slab) && span.arena.get() == owner && is_due();
        if let Some(slab) = Slab::of(span).filter(|_| is_still_due) {
            body(&mut arena, slab);
        }
    }
}

/// Makes the garbage in `span` available, if it is a slab that has not been looked at yet.
pub fn sweep_slab(span: &'static Span) {
    with_slab(
        span,
        || span.may_hold_garbage(),
        |arena, slab| {
            slab.recount();
            arena.file(slab);
        },
    );
}

/// Counts the free slots of a tenured slab anew. Those that are in memory anyway may be used.
pub fn recount_tenured(span: &'static Span, is_in_memory: bool) {
    with_slab(
        span,
        || true,
        |arena, slab| {
            let taken = slab.cells().count_taken() as u16;
            if span.taken.replace(taken) != taken {
                span.reopened.set(span.reopened.get() || is_in_memory);
                arena.file(slab);
            }
        },
    );
}

/// Runs `body` while no slot of `span` can be taken, if it is a slab and `is_due`.
pub fn while_locked(span: &'static Span, is_due: impl Fn() -> bool, body: impl FnOnce(Slab)) {
    with_slab(span, is_due, |_, slab| body(slab));
}

impl Arena {
    fn take(&mut self, class: Class, wipes: bool, into: &mut [Address]) -> usize {
        let mut wanted = into.len();
        while let Some(span) = self.slabs[class.index()].first().filter(|_| wanted > 0) {
            let slab = Slab { span, class };
            if old::is_old(span) && !span.reopened.get() {
                // Its pages are still shared with the parent, or with a file.
                self.unlist(slab);
                continue;
            }
            if !slab.fits_cap() {
                self.unlist(slab);
                continue;
            }
            slab.recount();
            let count = wanted.min(slab.available());
            slab.take(
                &mut into[wanted - count..wanted],
                self.must_clear(slab, wipes),
            );
            wanted -= count;
            if slab.available() == 0 {
                self.unlist(slab);
            }
        }
        let taken = into.len() - wanted;
        self.count((taken * class.shape().slot_bytes) as isize);
        taken
    }

    fn must_clear(&mut self, slab: Slab, wipes: bool) -> bool {
        const BATCHES: u8 = 64;
        if slab.span.zero_ahead.get() {
            return false;
        }
        let left = &mut self.clearing[slab.class.index()];
        if *left == 0 && wipes && slab.next_has_pointers() {
            *left = BATCHES;
        }
        core::mem::replace(left, left.saturating_sub(1)) > 0
    }

    /// Takes over a slab that another arena can spare, so that room made by a collection serves
    /// whichever thread needs it.
    fn steal_slab(&mut self, number: u8, class: Class) -> bool {
        let spare = in_use().filter_map(Lock::try_lock).find_map(|mut other| {
            let slab = Slab {
                span: other.slabs[class.index()].iter().nth(1)?,
                class,
            };
            other.unlist(slab);
            slab.span.arena.set(number);
            Some(slab)
        });
        spare.map(|slab| self.list(slab)).is_some()
    }

    /// Lists a slab that has gained room, or gives up an empty one and returns true.
    #[inline]
    fn file(&mut self, slab: Slab) -> bool {
        let empty = slab.span.taken.get() == 0;
        if empty {
            self.give_up(slab);
        } else if !slab.span.listed.get() && slab.is_worth_searching() {
            self.list(slab);
        }
        empty
    }

    fn give_up(&mut self, slab: Slab) {
        if slab.span.listed.get() {
            self.unlist(slab);
        }
        let mut kind = Kind::Dirty;
        // Or the pages that it has given back would count again.
        if slab.span.thinned.get() > 0 && !chunks::overlaps_file(SMALL.extent_of(slab.span)) {
            // SAFETY: no slot is taken, and none can be while the arena is locked.
            unsafe { memory::discard(SMALL.extent_of(slab.span)) };
            kind = Kind::Clean;
        }
        slab.forget_thinning();
        if epoch::current() > 0 {
            // SAFETY: no slot is taken, though some may still read as garbage.
            unsafe { slab.cells().clear() };
        }
        SMALL.release(slab.span, kind);
    }

    /// At the back, where the slab has time to gain more room before it is searched.
    fn list(&mut self, slab: Slab) {
        slab.span.listed.set(true);
        self.slabs[slab.class.index()].push_back(slab.span);
    }

    fn unlist(&mut self, slab: Slab) {
        slab.span.listed.set(false);
        self.slabs[slab.class.index()].remove(slab.span);
    }

    fn count(&mut self, bytes: isize) {
        self.unreported += bytes;
        if self.unreported.unsigned_abs() >= UNREPORTED_BYTES {
            counters::count_in_use(core::mem::take(&mut self.unreported));
        }
    }
}
