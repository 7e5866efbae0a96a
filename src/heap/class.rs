//! Size classes.
//!
//! Slots grow by one granule up to 512 bytes, then by eighths of a doubling. Above 1 KiB each
//! step has a cache line added, so that the round sizes which programs favour fit snugly with
//! their trailer; bare powers of two remain for aligned requests. From 2 KiB on, the first step
//! of a doubling is cut in two.

use super::layout::{GRANULE, TRAILER_BYTES};
use crate::base::{KIB, WORD};
use crate::os::PAGE;

/// Slabs are whole multiples of this, and aligned to it.
pub const SLAB_UNIT: usize = 8 * KIB;
/// Full-grown slabs are multiples of this, so that one class can reuse those of another.
pub const FULL_SLAB_STEP: usize = 32 * KIB;
const LINE: usize = 64;
const LARGEST_SLOT: usize = 32 * KIB + LINE;
/// The largest request that a class serves.
pub const MAX_SMALL: usize = LARGEST_SLOT - TRAILER_BYTES;
/// Classes are numbered from 1, so that a state byte can hold either a class or "free".
pub const COUNT: usize = 90;
const RECIPROCAL_SHIFT: u32 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Class(u8);

#[derive(Clone, Copy)]
pub struct Shape {
    pub slot_bytes: usize,
    reciprocal: usize,
    full_slab_units: usize,
    /// The most slots that one thread's cache keeps.
    pub cache_limit: usize,
}

const fn next_slot_size(size: usize) -> usize {
    let power = 1 << size.ilog2();
    if size < 512 {
        size + GRANULE
    } else if size < KIB || size == power {
        size + LINE
    } else if size < power + LINE + power / 8 && power >= 2 * KIB {
        // Many requests are a power of two with a header.
        size + power / 16
    } else if size + power / 8 > 2 * power {
        2 * power
    } else {
        size + power / 8
    }
}

impl Shape {
    const fn of(slot_bytes: usize) -> Self {
        let mut steps = 1;
        // A word stays unused at the end of each slab. A pointer just before an object keeps it
        // alive, so without a gap, objects that point at their own ends would chain for ever.
        loop {
            let bytes = steps * FULL_SLAB_STEP;
            let slots = (bytes - WORD) / slot_bytes;
            let waste = bytes - slots * slot_bytes;
            if slots >= 4 && (waste * 24 <= bytes || steps == 16) {
                break;
            }
            steps += 1;
        }
        let cached = 32 * KIB / slot_bytes;
        Self {
            slot_bytes,
            reciprocal: (1_usize << RECIPROCAL_SHIFT).div_ceil(slot_bytes),
            full_slab_units: steps * FULL_SLAB_STEP / SLAB_UNIT,
            cache_limit: if cached < 4 {
                4
            } else if cached > 512 {
                512
            } else {
                cached
            },
        }
    }

    /// The length of a slab, when an arena has made `earlier` ones of the class. The first are
    /// short, so that a program that uses many sizes a little maps little.
    pub fn slab_units(&self, earlier: u8) -> usize {
        let least = (self.slot_bytes + WORD).div_ceil(SLAB_UNIT);
        (least << earlier.min(8)).min(self.full_slab_units)
    }

    pub fn slots_in(&self, slab_bytes: usize) -> usize {
        self.slot_at(slab_bytes - WORD)
    }

    /// The number of the slot that contains byte `offset` of a slab.
    #[inline(always)]
    pub fn slot_at(&self, offset: usize) -> usize {
        offset.wrapping_mul(self.reciprocal) >> RECIPROCAL_SHIFT
    }
}

pub const fn shapes() -> [Shape; COUNT + 1] {
    let mut shapes = [Shape::of(GRANULE); COUNT + 1];
    let mut class = 2;
    while class <= COUNT {
        shapes[class] = Shape::of(next_slot_size(shapes[class - 1].slot_bytes));
        class += 1;
    }
    assert!(shapes[COUNT].slot_bytes == LARGEST_SLOT);
    shapes
}

static SHAPES: [Shape; COUNT + 1] = shapes();

/// What the fast path needs of a class, where one register reaches it all.
struct FastFacts {
    usable_bytes: [u16; COUNT + 1],
    salts: [u16; COUNT + 1],
}

static FAST_FACTS: FastFacts = {
    let (mut usable_bytes, mut salts, mut class) = ([0; COUNT + 1], [0; COUNT + 1], 1);
    while class <= COUNT {
        usable_bytes[class] = (SHAPES[class].slot_bytes - TRAILER_BYTES) as u16;
        salts[class] = (class * 0x9E37) as u16;
        class += 1;
    }
    FastFacts {
        usable_bytes,
        salts,
    }
};

/// The class for a request, by the whole granules in it.
static BY_GRANULES: [Class; LARGEST_SLOT / GRANULE] = {
    let mut classes = [Class(0); LARGEST_SLOT / GRANULE];
    let (mut granules, mut class) = (0, 1);
    while granules < classes.len() {
        if SHAPES[class].slot_bytes < (granules + 1) * GRANULE {
            class += 1;
        }
        classes[granules] = Class(class as u8);
        granules += 1;
    }
    classes
};

impl Class {
    /// The smallest class with room for `size` bytes and the trailer.
    #[inline(always)]
    pub const fn for_size(size: usize) -> Option<Self> {
        if size <= MAX_SMALL {
            Some(BY_GRANULES[(size + TRAILER_BYTES - 1) / GRANULE])
        } else {
            None
        }
    }

    /// As [`Self::for_size`], among the classes whose every slot has the alignment.
    pub fn for_aligned(size: usize, alignment: usize) -> Option<Self> {
        (Self::for_size(size)?.0..=COUNT as u8)
            .map(Self)
            .find(|class| class.shape().slot_bytes & (alignment - 1) == 0)
            .filter(|_| alignment <= SLAB_UNIT)
    }

    #[inline(always)]
    pub fn from_number(number: u8) -> Option<Self> {
        (1..=COUNT as u8).contains(&number).then_some(Self(number))
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (1..=COUNT as u8).map(Self)
    }

    #[inline(always)]
    pub fn number(self) -> u8 {
        self.0
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        // SAFETY: every constructor stays within `1..=COUNT`.
        unsafe { core::hint::assert_unchecked(usize::from(self.0) <= COUNT) };
        usize::from(self.0)
    }

    /// Whether slots are so long that the program may leave whole pages of them untouched.
    #[inline(always)]
    pub fn may_be_sparse(self) -> bool {
        self.0 > const { Self::for_size(PAGE).unwrap().0 }
    }

    /// The bytes of a slot that are the program's.
    #[inline(always)]
    pub fn usable_bytes(self) -> usize {
        FAST_FACTS.usable_bytes[self.index()].into()
    }

    /// Sets the origins of this class apart from those of others.
    #[inline(always)]
    pub fn salt(self) -> u16 {
        FAST_FACTS.salts[self.index()]
    }

    #[inline(always)]
    pub fn shape(self) -> &'static Shape {
        &SHAPES[self.index()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_request_gets_its_trailer_and_little_more() {
        for size in 0..=MAX_SMALL {
            let slot = Class::for_size(size).unwrap().shape().slot_bytes;
            let needed = size + TRAILER_BYTES;
            assert!(
                slot >= needed && slot < needed + GRANULE.max(needed / 8),
                "{size} in {slot}"
            );
        }
        assert_eq!(Class::for_size(MAX_SMALL + 1), None);
    }

    #[test]
    fn the_reciprocal_divides_exactly_within_a_slab() {
        for shape in Class::all().map(Class::shape) {
            assert!(shape.slots_in(shape.slab_units(0) * SLAB_UNIT) > 0);
            let bytes = shape.slab_units(u8::MAX) * SLAB_UNIT;
            assert!(shape.slots_in(bytes) * shape.slot_bytes + WORD <= bytes);
            for edge in (shape.slot_bytes..bytes).step_by(shape.slot_bytes) {
                assert_eq!(shape.slot_at(edge), edge / shape.slot_bytes);
                assert_eq!(shape.slot_at(edge - 1), edge / shape.slot_bytes - 1);
            }
        }
    }
}
