//! Addresses and ranges of addresses, kept apart from sizes and counts.

use core::ops::{Add, Sub};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Address(pub usize);

impl Address {
    pub const NULL: Self = Self(0);

    #[inline(always)]
    pub fn of<T>(pointer: *const T) -> Self {
        Self(pointer.expose_provenance())
    }

    #[inline(always)]
    pub fn as_ptr<T>(self) -> *mut T {
        core::ptr::with_exposed_provenance_mut(self.0)
    }

    #[inline(always)]
    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn is_aligned(self, alignment: usize) -> bool {
        self.0 & (alignment - 1) == 0
    }

    #[inline(always)]
    pub fn align_down(self, alignment: usize) -> Self {
        Self(self.0 & !(alignment - 1))
    }

    #[inline(always)]
    pub fn align_up(self, alignment: usize) -> Self {
        (self + (alignment - 1)).align_down(alignment)
    }

    /// # Safety
    /// A `T` must be readable here; it need not be aligned.
    #[inline(always)]
    pub unsafe fn load<T: Copy>(self) -> T {
        // SAFETY: the caller's promise.
        unsafe { self.as_ptr::<T>().read_unaligned() }
    }
}

impl Add<usize> for Address {
    type Output = Self;
    #[inline(always)]
    fn add(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes))
    }
}

impl Sub<usize> for Address {
    type Output = Self;
    #[inline(always)]
    fn sub(self, bytes: usize) -> Self {
        Self(self.0.wrapping_sub(bytes))
    }
}

/// The distance wraps, so `address - start < len` tests both ends of a range at once.
impl Sub for Address {
    type Output = usize;
    #[inline(always)]
    fn sub(self, other: Self) -> usize {
        self.0.wrapping_sub(other.0)
    }
}

/// The addresses from `start` up to but not including `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct Extent {
    pub start: Address,
    pub end: Address,
}

impl Extent {
    pub const EMPTY: Self = Self::between(Address::NULL, Address::NULL);

    #[inline(always)]
    pub const fn between(start: Address, end: Address) -> Self {
        Self { start, end }
    }

    #[inline(always)]
    pub fn new(start: Address, len: usize) -> Self {
        Self::between(start, start + len)
    }

    pub fn of<T: ?Sized>(value: &T) -> Self {
        let start = Address::of(core::ptr::from_ref(value).cast::<u8>());
        Self::new(start, size_of_val(value))
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.end.0.saturating_sub(self.start.0)
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }

    #[inline(always)]
    pub fn contains(self, address: Address) -> bool {
        self.start <= address && address < self.end
    }

    pub fn intersect(self, other: Self) -> Self {
        Self::between(self.start.max(other.start), self.end.min(other.end))
    }

    /// The whole `alignment`-sized units inside this range.
    pub fn shrink_to(self, alignment: usize) -> Self {
        Self::between(
            self.start.align_up(alignment),
            self.end.align_down(alignment),
        )
    }

    /// The whole `alignment`-sized units that this range touches.
    pub fn widen_to(self, alignment: usize) -> Self {
        Self::between(
            self.start.align_down(alignment),
            self.end.align_up(alignment),
        )
    }

    /// Consecutive pieces of at most `size` bytes.
    pub fn pieces(self, size: usize) -> impl Iterator<Item = Self> {
        (self.start.0..self.end.0)
            .step_by(size)
            .map(move |start| Self::new(Address(start), size).intersect(self))
    }

    /// What remains without `gaps`, which are sorted and do not overlap each other.
    pub fn without(self, gaps: &[Self]) -> impl Iterator<Item = Self> {
        let first = gaps.partition_point(|gap| gap.end <= self.start);
        let inside = gaps[first..]
            .iter()
            .take_while(move |gap| gap.start < self.end);
        let mut from = self.start;
        inside
            .copied()
            .chain([Self::between(self.end, self.end)])
            .map(move |gap| Self::between(core::mem::replace(&mut from, gap.end), gap.start))
            .filter(|part| !part.is_empty())
    }

    /// # Safety
    /// The range must be writable, and nothing else may rely on its contents.
    #[inline(always)]
    pub unsafe fn fill(self, byte: u8) {
        // SAFETY: the caller's promise.
        unsafe { self.start.as_ptr::<u8>().write_bytes(byte, self.len()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::vec::Vec;

    fn extent(start: usize, end: usize) -> Extent {
        Extent::between(Address(start), Address(end))
    }

    #[test]
    fn gaps_are_cut_from_the_middle_and_both_ends() {
        let gaps = [
            extent(0, 5),
            extent(8, 12),
            extent(15, 16),
            extent(19, 30),
            extent(40, 50),
        ];
        let parts: Vec<_> = extent(10, 20).without(&gaps).collect();
        assert_eq!(parts, [extent(12, 15), extent(16, 19)]);
        assert_eq!(extent(20, 25).without(&gaps).count(), 0);
        assert!(extent(30, 40).without(&gaps).eq([extent(30, 40)]));
    }
}
