//! How to get from one frame to its caller's, and that rule packed into a few bits.
//!
//! The CFA (canonical frame address) is the caller's stack pointer before its call, so the return
//! address lies just below it.

use crate::base::WORD;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Call {
        cfa: Cfa,
        offset: isize,
        bp: SavedBp,
    },
    Outermost,
    Signal,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cfa {
    /// `sp + offset`
    FromSp,
    /// `bp + offset`
    FromBp,
    /// `*(bp + offset)`: GCC's functions that realign the stack.
    StoredNearBp,
    /// `*(sp + offset) + 8`: hand-written assembly that does the same.
    StoredNearSp,
}

/// Where the caller's frame pointer is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SavedBp {
    Unchanged,
    AtBp,
    BelowCfa(usize),
}

const KIND_BITS: u32 = 3;
const BP_BITS: u32 = 7;
const OFFSET_BITS: u32 = 19;
pub const PACKED_BITS: u32 = KIND_BITS + BP_BITS + OFFSET_BITS;

/// A `Rule::Call` from `sp` or `bp`.
#[derive(Clone, Copy)]
pub struct CommonRule {
    pub is_from_bp: bool,
    pub offset: isize,
    pub bp: SavedBp,
}

impl CommonRule {
    #[inline(always)]
    pub fn unpack(packed: u32) -> Option<Self> {
        let (offset, bp) = unpack_operands(packed);
        let kind = packed & ((1 << KIND_BITS) - 1);
        let is_from_bp = kind == Cfa::FromBp as u32;
        (kind <= Cfa::FromBp as u32).then_some(Self {
            is_from_bp,
            offset,
            bp,
        })
    }
}

impl Rule {
    /// `None` for the rare rule that does not fit, such as that of a frame of megabytes.
    pub fn pack(self) -> Option<u32> {
        let packed = match self {
            Self::Call { cfa, offset, bp } => {
                let bp = match bp {
                    SavedBp::Unchanged => 0,
                    SavedBp::AtBp => 1,
                    SavedBp::BelowCfa(distance) => (distance / WORD) as u32,
                };
                let words = (offset / WORD as isize) as u32;
                cfa as u32 | bp << KIND_BITS | words << (KIND_BITS + BP_BITS)
            }
            Self::Outermost => 4,
            Self::Signal => 5,
            Self::Unknown => 6,
        } & ((1 << PACKED_BITS) - 1);
        (Self::unpack(packed) == self).then_some(packed)
    }

    /// Ignores the bits above `PACKED_BITS`.
    #[inline(always)]
    pub fn unpack(packed: u32) -> Self {
        let cfa = match packed & ((1 << KIND_BITS) - 1) {
            0 => Cfa::FromSp,
            1 => Cfa::FromBp,
            2 => Cfa::StoredNearBp,
            3 => Cfa::StoredNearSp,
            4 => return Self::Outermost,
            5 => return Self::Signal,
            _ => return Self::Unknown,
        };
        let (offset, bp) = unpack_operands(packed);
        Self::Call { cfa, offset, bp }
    }
}

#[inline(always)]
fn unpack_operands(packed: u32) -> (isize, SavedBp) {
    let bp = match (packed >> KIND_BITS) & ((1 << BP_BITS) - 1) {
        0 => SavedBp::Unchanged,
        1 => SavedBp::AtBp,
        words => SavedBp::BelowCfa(words as usize * WORD),
    };
    let words = (packed << (32 - PACKED_BITS)) as i32 >> (32 - OFFSET_BITS);
    (words as isize * WORD as isize, bp)
}
