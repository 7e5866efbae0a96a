//! Units of memory and time, and how amounts are shown.

use core::fmt;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const WORD: usize = size_of::<usize>();
pub const MICROSECOND: u64 = 1_000;
pub const MILLISECOND: u64 = 1_000_000;
pub const SECOND: u64 = 1_000_000_000;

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
