//! Scan kernels: finding the words in a range that may point into the heap.
//!
//! Every heap address has nearly the same bytes 4 and 5. A kernel compares a whole cache line with
//! that pair at once, at every byte offset, and only the hits are loaded as words. Lines are read
//! whole and aligned, so a scan never touches a page that its range does not.

use crate::arch::vector::{Narrow, Vector};
use crate::base::{Address, Extent, WORD};
use crate::config::Pointers;

/// What remains of a word without its tag, which in NaN-boxing interpreters has 17 bits.
pub const ADDRESS_BITS: usize = (1 << crate::arch::ADDRESS_WIDTH) - 1;
const LINE: usize = 64;
/// Where in a word the second byte of the pair lies.
const PAIR_END: usize = 5;
const ALIGNED_HITS: u64 = 0x0101_0101_0101_0101 << PAIR_END;

/// A range of byte values, in the form that one addition and one signed comparison can test.
#[derive(Clone, Copy)]
struct ByteRange {
    shift: u8,
    last: u8,
}

impl ByteRange {
    fn new(first: u8, last: u8) -> Self {
        let shift = 0x80_u8.wrapping_sub(first);
        Self {
            shift,
            last: last.wrapping_add(shift),
        }
    }
}

/// What a word must look like to be worth a closer look.
#[derive(Clone, Copy)]
pub struct Filter {
    /// The heap, and the word before it.
    pub targets: Extent,
    pub pointers: Pointers,
    pair: [ByteRange; 2],
    offsets: u64,
}

impl Filter {
    pub const NONE: Self = Self {
        targets: Extent::EMPTY,
        pointers: Pointers::Aligned,
        pair: [ByteRange { shift: 0, last: 0 }; 2],
        offsets: 0,
    };

    pub fn new(heap: Extent, pointers: Pointers) -> Self {
        let targets = Extent::between(heap.start - WORD, heap.end);
        let [low, high] = [targets.start, targets.end].map(|bound| bound.0.to_le_bytes());
        let fourth = if low[5] == high[5] {
            ByteRange::new(low[4], high[4])
        } else {
            ByteRange::new(0, 255)
        };
        let offsets = if pointers == Pointers::Any {
            u64::MAX
        } else {
            ALIGNED_HITS
        };
        Self {
            targets,
            pointers,
            pair: [fourth, ByteRange::new(low[5], high[5])],
            offsets,
        }
    }
}

/// The filter's pair, with the `shift` and `last` of each byte spread over a vector.
#[derive(Clone, Copy)]
pub struct Kernel<V>([(V, V); 2]);

impl<V: Vector> Kernel<V> {
    /// # Safety
    /// The processor must have such vectors.
    #[inline(always)]
    pub unsafe fn new(filter: &Filter) -> Self {
        let [first, second] = filter.pair;
        // SAFETY: the caller's promise.
        unsafe {
            Self([
                (V::splat(first.shift), V::splat(first.last)),
                (V::splat(second.shift), V::splat(second.last)),
            ])
        }
    }

    /// For each byte of the pair, a bit for every byte of the line that is *not* in its range.
    ///
    /// # Safety
    /// The aligned line must be readable.
    #[inline(always)]
    unsafe fn misses(self, line: Address) -> [u64; 2] {
        let mut misses = [0; 2];
        for part in 0..LINE / size_of::<V>() {
            let at = part * size_of::<V>();
            // SAFETY: the caller's promise; `self` exists, so the instructions do.
            let (bytes, untagged) = unsafe { ((line + at).as_ptr::<V>().read(), V::splat(0x7F)) };
            // The top bit of the second byte may be a tag's.
            let bytes = [bytes, bytes & untagged];
            for byte in 0..2 {
                let (shift, last) = self.0[byte];
                let bits = bytes[byte].wrapping_add(shift).greater(last).top_bits();
                misses[byte] |= u64::from(bits) << at;
            }
        }
        misses
    }
}

/// Visits the address of every word wholly inside `range` that has the pair in its place.
///
/// # Safety
/// The pages that `range` touches must be readable, and it must be at least a word long.
#[inline(always)]
pub unsafe fn for_each_hit(
    kernel: Kernel<impl Vector>,
    filter: &Filter,
    range: Extent,
    mut visit: impl FnMut(Address),
) {
    debug_assert!(range.len() >= WORD);
    let last = range.end - (WORD - PAIR_END);
    let mut line = range.start.align_down(LINE);
    // A hit needs the first byte of its pair at or after this one.
    let skipped = range.start - line + (PAIR_END - 1);
    let mut wanted = u64::MAX << (skipped % LINE);
    if skipped >= LINE {
        line = line + LINE;
    }
    let mut carry = 0;
    loop {
        // SAFETY: the line overlaps the range.
        let [first_misses, second_misses] = unsafe { kernel.misses(line) };
        let firsts = !first_misses & wanted;
        let mut hits = (firsts << 1 | carry) & !second_misses & filter.offsets;
        let remaining = last - line;
        if remaining < LINE {
            hits &= u64::MAX >> (LINE - 1 - remaining);
        }
        while hits != 0 {
            visit(line + hits.trailing_zeros() as usize - PAIR_END);
            hits &= hits - 1;
        }
        if remaining < LINE {
            return;
        }
        (line, carry, wanted) = (line + LINE, firsts >> (LINE - 1), u64::MAX);
    }
}

pub fn may_point_into_heap(word: usize) -> bool {
    let heap = crate::heap::extent();
    Address(word & ADDRESS_BITS) + WORD - heap.start < heap.len() + WORD
}

/// Visits the words in `bytes`, at any offset and with any tag, that point into `heap`.
pub fn for_each_pointer(bytes: &[u8], heap: Extent, mut visit: impl FnMut(Address)) {
    let filter = Filter::new(heap, Pointers::Any);
    if bytes.len() >= WORD {
        // SAFETY: a slice is readable, every hit lies inside it, and every processor has the kernel.
        unsafe {
            for_each_hit(
                Kernel::<Narrow>::new(&filter),
                &filter,
                Extent::of(bytes),
                |at| {
                    Some(Address(at.load::<usize>() & ADDRESS_BITS))
                        .filter(|&word| filter.targets.contains(word))
                        .map(&mut visit);
                },
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arch::vector::Wide;
    use crate::testing::check;
    use proptest::prelude::*;
    use std::vec::Vec;

    fn hits<V: Vector>(filter: &Filter, bytes: &[u8]) -> Vec<usize> {
        let (range, mut found) = (Extent::of(bytes), Vec::new());
        // SAFETY: a slice is readable, and the caller checked the processor.
        unsafe {
            for_each_hit(Kernel::<V>::new(filter), filter, range, |at| {
                found.push(at - range.start)
            })
        };
        found
    }

    #[test]
    fn both_kernels_agree_with_a_plain_loop() {
        let byte = prop_oneof![
            Just(0x1C_u8),
            Just(0x1D),
            Just(0x9C),
            0xCF..0xD4_u8,
            any::<u8>()
        ];
        let inputs = (
            prop::collection::vec(byte, 80..400),
            0..72_usize,
            any::<bool>(),
            any::<bool>(),
        );
        check(inputs, |(bytes, skip, aligned, vast)| {
            let bytes = &bytes[skip..];
            let end = if vast {
                0x1D05_0000_0000
            } else {
                0x1CD2_0000_1000
            };
            let heap = Extent::between(Address(0x1CD0_4000_0000), Address(end));
            let filter = Filter::new(
                heap,
                if aligned {
                    Pointers::Aligned
                } else {
                    Pointers::Any
                },
            );
            let expected: Vec<_> = (0..=bytes.len() - WORD)
                .filter(|&at| !aligned || Address::of(&bytes[at]).is_aligned(WORD))
                .filter(|&at| {
                    matches!(
                        (vast, bytes[at + 4], bytes[at + 5] & 0x7F),
                        (true, _, 0x1C | 0x1D) | (false, 0xD0..=0xD2, 0x1C)
                    )
                })
                .collect();
            assert_eq!(hits::<Narrow>(&filter, bytes), expected);
            if crate::arch::cpu::has_wide_vectors() {
                assert_eq!(hits::<Wide>(&filter, bytes), expected);
            }
        });
    }
}
