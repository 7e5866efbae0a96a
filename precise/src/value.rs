//! The word that fields and roots hold.

use std::cell::Cell;

/// One word of program data.
///
/// In a root, a tuple or a record's pointer field it describes itself: zero is nil, a low 1 bit
/// marks a 63-bit integer, and anything else is the address of an object's header. In a record's
/// other fields it is 64 raw bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Value(u64);

impl Value {
    /// Refers to nothing. New objects are filled with it.
    pub const NIL: Self = Self(0);

    /// A tagged integer. The top bit of `number` is lost.
    pub const fn int(number: i64) -> Self {
        Self((number << 1 | 1) as u64)
    }

    /// An untagged word, for a record's unit, bool and integer fields.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The word as it is stored.
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// The number in a tagged integer.
    pub const fn as_int(self) -> Option<i64> {
        if self.0 & 1 == 1 {
            Some(self.0 as i64 >> 1)
        } else {
            None
        }
    }

    /// Whether this is neither nil nor a tagged integer.
    pub const fn is_reference(self) -> bool {
        self.0 & 1 == 0 && self.0 != 0
    }
}

/// A variable that keeps its object alive while it is on the root stack, and follows it when a
/// collector moves it.
pub type Root = Cell<Value>;

/// The number of a cell, counted from the start of the heap.
pub type Address = usize;
