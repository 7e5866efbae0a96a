//! Where the heap lies, and its units.

use crate::base::Address;
use crate::base::relaxed::Word;

/// Small objects are aligned to, and sized in, granules.
pub const GRANULE: usize = 16;
/// Keeps a pointer one past the end of an object inside it.
pub const SPARE_BYTES: usize = 1;

static ORIGIN: Word = Word::new(0);

/// Small objects lie below this address, and large ones above it.
#[inline(always)]
pub fn origin() -> Address {
    Address(ORIGIN.get())
}

pub fn set_origin(origin: Address) {
    ORIGIN.set(origin.0);
}
