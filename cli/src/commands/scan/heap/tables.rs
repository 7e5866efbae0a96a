//! Compact tables, of which a heap needs very long ones.

use std::ops::Range;

use anyhow::{Context, Result};
use nix::libc;

use crate::arch::prefetch;
use crate::commands::scan::spans::PAGE;

/// An empty vector that asks for huge pages, since it will be read at random.
pub fn with_room<T>(count: u64) -> Result<Vec<T>> {
    let mut vector = Vec::<T>::new();
    (vector.try_reserve_exact(count as usize)).context("the heap is too large to scan here")?;
    let start = vector.as_ptr() as usize;
    let skipped = start % PAGE as usize;
    let length = skipped + count as usize * size_of::<T>();
    // SAFETY: this advice changes no contents, whatever it is given for.
    unsafe { libc::madvise((start - skipped) as *mut _, length, libc::MADV_HUGEPAGE) };
    Ok(vector)
}

/// Numbers in as few bits as the largest needs.
pub struct Packed {
    words: Vec<u64>,
    width: u64,
    length: u64,
}

impl Packed {
    /// Room takes no memory until it is used.
    pub fn new(largest: u64, room: u64) -> Result<Self> {
        let width = u64::from(largest.max(1).ilog2()) + 1;
        let mut words = with_room(room * width / 64 + 2)?;
        words.extend([0, 0]);
        Ok(Self {
            words,
            width,
            length: 0,
        })
    }

    pub fn len(&self) -> u64 {
        self.length
    }

    #[inline]
    pub fn push(&mut self, number: u64) {
        let bit = self.length * self.width;
        let (index, wide) = ((bit / 64) as usize, u128::from(number) << (bit % 64));
        if index + 2 > self.words.len() {
            self.words.push(0);
        }
        self.words[index] |= wide as u64;
        self.words[index + 1] = (wide >> 64) as u64;
        self.length += 1;
    }

    #[inline]
    pub fn prefetch(&self, index: u64) {
        prefetch(&self.words[(index * self.width / 64) as usize]);
    }

    #[inline]
    pub fn get(&self, index: u64) -> u64 {
        let bit = index * self.width;
        let pair = &self.words[(bit / 64) as usize..][..2];
        let wide = u128::from(pair[0]) | u128::from(pair[1]) << 64;
        (wide >> (bit % 64)) as u64 & !(u64::MAX << self.width)
    }
}

pub struct Bits(Vec<u64>);

impl Bits {
    pub fn new(count: u64) -> Self {
        Self(vec![0; count as usize / 64 + 1])
    }

    #[inline]
    pub fn has(&self, index: u64) -> bool {
        self.0[(index / 64) as usize] >> (index % 64) & 1 != 0
    }

    #[inline]
    pub fn any(&self, mut indexes: Range<u64>) -> bool {
        indexes.any(|index| self.has(index))
    }

    #[inline]
    pub fn set(&mut self, index: u64) {
        self.0[(index / 64) as usize] |= 1 << (index % 64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packed_numbers_come_back() {
        for largest in [1, 1000, (1 << 27) - 1, 1 << 44] {
            let numbers =
                Vec::from_iter((0..200_u64).map(|it| largest - it.pow(5) % (largest + 1)));
            let mut packed = Packed::new(largest, 10).unwrap();
            numbers.iter().for_each(|&number| packed.push(number));
            assert_eq!(Vec::from_iter((0..200).map(|it| packed.get(it))), numbers);
        }
    }
}
