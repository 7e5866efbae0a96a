//! Where the heap lies, and its units.

use crate::base::Address;
use crate::base::relaxed::Word;

/// Small objects are aligned to, and sized in, granules.
pub const GRANULE: usize = 16;
/// What follows every object. It keeps a pointer one past the end inside the slot, and in a small
/// object it holds its origin.
pub const TRAILER_BYTES: usize = 2;

static BOUNDARY: Word = Word::new(0);

/// Small objects lie below this address, and large ones above it.
#[inline(always)]
pub fn boundary() -> Address {
    Address(BOUNDARY.get())
}

pub fn set_boundary(boundary: Address) {
    BOUNDARY.set(boundary.0);
}
