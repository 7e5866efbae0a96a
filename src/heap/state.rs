//! One byte of state for each object, which serves as size, allocation bit and mark at once.
//!
//! A small object's byte lies at its address divided by 16; bytes for other granules are zero.
//! So `free` learns the size class, and whether it was given a live object's start, from one load.
//!
//! A collection condemns every allocated object by setting the top bit, and marking clears it
//! again. What stays condemned is free space.
//!
//! Invariant: the fast paths may be stopped at any instruction. They store whole states, never with
//! the top bit, and only for a slot that is either reserved, which a collection leaves alone, or
//! allocated with its address in a register, which a collection marks. So a pause changes nothing
//! that the interrupted path has read, and its late store undoes nothing that the pause did.

use super::address_space;
use super::class::{self, Class};
use super::layout::{GRANULE, boundary};
use crate::arch::vector::{Narrow, Vector};
use crate::base::relaxed::{Flag, U8, Word};
use crate::base::{Address, Extent, Stopped};
use crate::os::region::Region;
use crate::os::{Errno, HUGE_PAGE, PAGE, memory};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(pub u8);

/// What sets an object apart. A flagged object takes the cold path through `free`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    pub const NONE: Self = Self(0);
    /// Never scanned.
    pub const POINTER_FREE: Self = Self(1);
    /// Never reclaimed.
    pub const KEPT: Self = Self(2);
    /// Its allocation site is on record.
    pub const TRACKED: Self = Self(4);
    /// The program has pinned it at some time.
    pub const PINNED: Self = Self(8);
    /// A collection found nothing pointing at it, and kept it all the same.
    pub const UNREACHED: Self = Self(16);
    const ALL: u8 = 31;

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn only(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

const FLAGGED: u8 = 0x60;
const CONDEMNED: u8 = 0x80;
const _: () = assert!(class::COUNT < State::ABANDONED.0 as usize && State::RESERVED.0 < FLAGGED);

impl State {
    /// A free slot, or a granule where no slot starts.
    pub const FREE: Self = Self(0);
    /// In the allocator's hands, as in a thread's cache: neither the program's nor available.
    pub const RESERVED: Self = Self(0x5F);
    /// Freed and emptied, but not to be reused until a collection finds no pointer to it.
    pub const QUARANTINED: Self = Self(0x5E);
    /// Freed, and left as it is until then.
    pub const ABANDONED: Self = Self(0x5D);

    #[inline(always)]
    pub fn plain(class: Class) -> Self {
        Self(class.number())
    }

    /// Allocated, with the size left to the span's descriptor.
    pub fn flagged(flags: Flags) -> Self {
        Self(FLAGGED | flags.0)
    }

    /// The class of an allocated small object without flags.
    #[inline(always)]
    pub fn class(self) -> Option<Class> {
        Class::from_number(self.0)
    }

    pub fn flags(self) -> Flags {
        match self.pardoned() {
            Self(FLAGGED..) => Flags(self.0 & Flags::ALL),
            Self::QUARANTINED => Flags::POINTER_FREE,
            _ => Flags::NONE,
        }
    }

    /// Whether the program has freed the object, although it lasts while anything points to it.
    #[inline(always)]
    pub fn was_freed(self) -> bool {
        matches!(self.pardoned(), Self::QUARANTINED | Self::ABANDONED)
    }

    pub fn is_allocated(self) -> bool {
        !self.is_available() && self != Self::RESERVED
    }

    /// Free, or garbage.
    #[inline(always)]
    pub fn is_available(self) -> bool {
        self.0 as i8 <= 0
    }

    #[inline(always)]
    pub fn is_condemned(self) -> bool {
        self.0 & CONDEMNED != 0
    }

    #[inline(always)]
    pub fn pardoned(self) -> Self {
        Self(self.0 & !CONDEMNED)
    }

    /// The state at the start of a collection. Garbage left from the last one becomes free.
    pub fn condemned(self) -> Self {
        match self {
            Self::RESERVED => self,
            _ if self.is_available() => Self::FREE,
            _ => Self(self.0 | CONDEMNED),
        }
    }
}

#[repr(transparent)]
pub struct StateCell(U8);

impl StateCell {
    #[inline(always)]
    pub fn get(&self) -> State {
        State(self.0.get())
    }

    #[inline(always)]
    pub fn set(&self, state: State) {
        self.0.set(state.0);
    }

    /// For another thread than the object's owner, which may free it meanwhile.
    pub fn add_flags_if_allocated(&self, flags: Flags) {
        let state = self.get();
        if state.is_allocated() && !state.was_freed() && flags != Flags::NONE {
            self.0
                .replace_if(state.0, State::flagged(state.flags().with(flags)).0);
        }
    }
}

static MAP: Region = Region::new();

#[inline(always)]
pub fn cell_address(object: Address) -> Address {
    Address(object.0 / GRANULE)
}

pub fn cells_of(extent: Extent) -> Extent {
    Extent::between(cell_address(extent.start), cell_address(extent.end))
}

/// # Safety
/// `granule` must lie in what is, or once was, the small space.
#[inline(always)]
pub unsafe fn cell(granule: Address) -> &'static StateCell {
    // SAFETY: the map covers all that, and is never unmapped.
    unsafe { &*cell_address(granule).as_ptr() }
}

/// The granules that the fast paths accept: so many, from the highest one down.
#[repr(align(64))]
struct FastRange {
    highest: Word,
    granules: Word,
    enabled: Flag,
}

static FAST: FastRange = FastRange {
    highest: Word::new(0),
    granules: Word::new(0),
    enabled: Flag::new(false),
};

/// The class of a plain small object that may be freed at once.
#[inline(always)]
pub fn class_of(object: Address) -> Option<Class> {
    // The rotation turns a misaligned address into a vast distance.
    let granules = FAST
        .highest
        .get()
        .wrapping_sub(object.0)
        .rotate_right(GRANULE.ilog2());
    // SAFETY: the address lies in the small space.
    (granules < FAST.granules.get()).then(|| unsafe { cell(object) }.get().class())?
}

/// Without it, [`class_of`] knows no object, so every `free` takes the cold path.
pub(super) fn set_fast_free(enabled: bool) {
    FAST.highest.set(boundary().0 - GRANULE);
    FAST.enabled.set(enabled);
}

/// Extends the map over `space`, which ends at the boundary.
pub(super) fn cover(space: Extent) -> Result<(), Errno> {
    let (mut cells, before) = (cells_of(space), MAP.extent());
    // Rounding up to a huge page must be a small part of the whole.
    let huge = cells.len() >= 4 * HUGE_PAGE && !address_space::is_limited();
    if huge {
        cells.start = cells.start.align_down(HUGE_PAGE);
    }
    MAP.place(Some(cells.end))?;
    MAP.resize(cells)?;
    if huge && cells.start < before.start {
        memory::Hint::HugePages.give(Extent::between(cells.start, before.start));
    }
    if FAST.enabled.get() {
        FAST.granules.raise_to(space.len() / GRANULE);
    }
    Ok(())
}

/// Gives back the pages of the map that only `free` needed.
///
/// # Safety
/// `free` must be a part of the small space that holds no slab.
pub(super) unsafe fn discard(free: Extent) {
    // SAFETY: those cells are all zero, and nobody writes them.
    unsafe { memory::discard(cells_of(free).shrink_to(PAGE)) }
}

#[inline(always)]
fn are_taken(states: Narrow) -> Narrow {
    states.greater(Narrow::all(0))
}

#[inline(always)]
fn are_reserved(states: Narrow) -> Narrow {
    states.equals(Narrow::all(State::RESERVED.0))
}

/// The start of `slots`, up to the first one that is taken.
///
/// # Safety
/// `slots` must lie in a slab, and start at a slot.
#[inline]
pub(super) unsafe fn available_start(slots: Extent) -> Extent {
    let cells = cells_of(slots);
    let mut at = cells.start.align_down(16);
    let mut wanted = u32::MAX << (cells.start - at);
    while at < cells.end {
        // SAFETY: the aligned vector lies among the slab's cells, and each byte is read whole.
        let states = unsafe { at.as_ptr::<Narrow>().read_volatile() };
        let taken = wanted & are_taken(states).top_bits();
        if taken != 0 {
            let first = Address((at.0 + taken.trailing_zeros() as usize) * GRANULE);
            return Extent::between(slots.start, first.min(slots.end));
        }
        (at, wanted) = (at + 16, u32::MAX);
    }
    slots
}

/// For the sixteen granules from `line` on, a bit for each that starts a condemned slot, and a bit
/// for each that starts a taken one.
///
/// # Safety
/// `line` must lie in a slab, and be aligned to those granules.
#[inline(always)]
pub(super) unsafe fn condemned_and_taken(line: Address) -> [u32; 2] {
    // SAFETY: the caller's promise, and each byte is read whole.
    let states = unsafe { cell_address(line).as_ptr::<Narrow>().read_volatile() };
    [states.top_bits(), are_taken(states).top_bits()]
}

/// For the 64 granules from `start` on, a bit for each that starts an allocated object.
///
/// # Safety
/// They must lie in what is, or once was, the small space, and `start` be aligned to them.
#[inline]
pub unsafe fn allocated_bits(start: Address) -> u64 {
    (0..4).fold(0, |bits, part| {
        // SAFETY: the caller's promise, and each byte is read whole.
        let states = unsafe {
            cell_address(start)
                .as_ptr::<Narrow>()
                .add(part)
                .read_volatile()
        };
        bits | u64::from(are_taken(states).top_bits() & !are_reserved(states).top_bits())
            << (16 * part)
    })
}

/// Most lines of a thinned slab are, and need be neither counted nor written.
///
/// # Safety
/// `line` must be an aligned cache line of the map.
#[inline(always)]
unsafe fn is_blank(line: Address) -> bool {
    let zeros = |index| {
        // SAFETY: the caller's promise, and each byte is read whole.
        unsafe { line.as_ptr::<Narrow>().add(index).read_volatile() }.equals(Narrow::all(0))
    };
    (zeros(0) & zeros(1) & zeros(2) & zeros(3)).top_bits() == 0xFFFF
}

/// The cells of one slab, worked on sixteen at a time.
#[derive(Clone, Copy)]
pub(super) struct Cells {
    all: Extent,
    /// A bit for each eighth that is all zero, and so can be passed over.
    empty_eighths: u8,
}

impl Cells {
    /// # Safety
    /// `slab` must be the extent of a slab.
    pub unsafe fn of(slab: Extent, empty_eighths: u8) -> Self {
        Self {
            all: cells_of(slab),
            empty_eighths,
        }
    }

    /// A bit for each eighth that is all zero.
    pub fn find_empty_eighths(self) -> u8 {
        let is_empty = |bit: &u8| {
            let eighth = Self {
                empty_eighths: !bit,
                ..self
            };
            eighth.count(|states| states.equals(Narrow::all(0)).clear_in(Narrow::all(0xFF))) == 0
        };
        (0..8).map(|eighth| 1 << eighth).filter(is_empty).sum()
    }

    /// Counts the cells that `select` marks with all ones, for each of `N` questions. It may not
    /// be shown those that are zero.
    #[inline(always)]
    fn tally<const N: usize>(
        self,
        mut select: impl FnMut(*mut Narrow) -> [Narrow; N],
    ) -> [usize; N] {
        // So many vectors cannot overflow a byte's count.
        const RUN_BYTES: usize = 128 * 16;
        let mut totals = [0; N];
        let part_bytes = self.all.len() / if self.empty_eighths == 0 { 1 } else { 8 };
        let parts = self.all.pieces(part_bytes).enumerate();
        let parts = parts.filter(|(eighth, _)| self.empty_eighths >> eighth & 1 == 0);
        for run in parts.flat_map(|(_, part)| part.pieces(RUN_BYTES)) {
            let mut counts = [Narrow::all(0); N];
            for line in 0..run.len() / 64 {
                // SAFETY: the line lies among the slab's cells.
                if self.empty_eighths != 0 && unsafe { is_blank(run.start + line * 64) } {
                    continue;
                }
                for index in 4 * line..4 * line + 4 {
                    // SAFETY: the pointer stays inside the slab's cells.
                    let selected = select(unsafe { run.start.as_ptr::<Narrow>().add(index) });
                    counts = core::array::from_fn(|n| counts[n].wrapping_sub(selected[n]));
                }
            }
            for (total, count) in totals.iter_mut().zip(counts) {
                *total += count.sum();
            }
        }
        totals
    }

    #[inline(always)]
    fn count(self, select: impl Fn(Narrow) -> Narrow) -> usize {
        // SAFETY: the cells are mapped, and each byte is read whole.
        self.tally(|cells| [select(unsafe { cells.read_volatile() })])[0]
    }

    /// The slots that are allocated or reserved. Threads may meanwhile turn one into the other.
    pub fn count_taken(self) -> usize {
        self.count(are_taken)
    }

    pub fn count_condemned(self) -> usize {
        self.count(|states| Narrow::all(0).greater(states))
    }

    pub fn count_unreached(self) -> usize {
        let unreached = State::flagged(Flags::UNREACHED).0;
        self.count(|states| {
            (states & Narrow::all(unreached | CONDEMNED)).equals(Narrow::all(unreached))
        })
    }

    /// Applies [`State::condemned`], and counts the slots that are condemned and that are reserved.
    pub fn condemn(self, _: &Stopped) -> [usize; 2] {
        // SAFETY: the cells are mapped, and nobody else runs.
        self.tally(|cells| unsafe {
            let states = cells.read();
            let (taken, reserved) = (are_taken(states), are_reserved(states));
            let allocated = reserved.clear_in(taken);
            cells.write(states & taken | allocated & Narrow::all(CONDEMNED));
            [allocated, reserved]
        })
    }

    /// The slots that are reserved.
    pub fn count_reserved(self, _: &Stopped) -> usize {
        self.count(are_reserved)
    }

    /// Turns garbage into free slots, and writes nothing where there is none.
    pub fn free_condemned(self, _: &Stopped) {
        if self.count_condemned() > 0 {
            self.tally(|cells| {
                // SAFETY: the cells are mapped, and nobody else runs.
                unsafe { cells.write(*cells & are_taken(*cells)) };
                []
            });
        }
    }

    /// # Safety
    /// No slot of the slab may be taken.
    pub unsafe fn clear(self) {
        // SAFETY: the cells are mapped, and no other thread has a slot to write about.
        unsafe { self.all.fill(State::FREE.0) }
    }
}
