//! Units of memory, and how amounts are shown.

use core::fmt;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const WORD: usize = size_of::<usize>();

/// Nanoseconds, shown as milliseconds.
pub struct Milliseconds(pub usize);

impl fmt::Display for Milliseconds {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let microseconds = self.0 / 1000;
        write!(out, "{}.{:03}", microseconds / 1000, microseconds % 1000)
    }
}

/// Bytes, shown as MiB.
pub struct Mebibytes(pub usize);

impl fmt::Display for Mebibytes {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let tenths = (self.0 + MIB / 20) / (MIB / 10);
        write!(out, "{}.{} MiB", tenths / 10, tenths % 10)
    }
}
