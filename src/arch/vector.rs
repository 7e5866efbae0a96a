//! Vectors of bytes. A comparison gives all ones in each byte for which it holds.

use core::arch::x86_64::*;
use core::ops::{BitAnd, BitOr};

/// What both widths can do. That a value exists proves that the processor has its instructions.
pub trait Vector: Copy + BitAnd<Output = Self> {
    /// # Safety
    /// The processor must have vectors of this width.
    unsafe fn splat(byte: u8) -> Self;
    fn wrapping_add(self, other: Self) -> Self;
    /// Compares the bytes as signed.
    fn greater(self, other: Self) -> Self;
    /// The top bit of each byte, the first byte's lowest.
    fn top_bits(self) -> u32;
}

/// Sixteen bytes. Every processor has these, as SSE2.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Narrow(__m128i);

/// Needs [`super::cpu::has_wide_vectors`], and is fast only inside [`with_wide_vectors`].
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Wide(__m256i);

/// Compiles the functions for a processor that has [`Wide`].
macro_rules! with_wide_vectors {
    ($($function:item)+) => {$(#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")] $function)+};
}
pub(crate) use with_wide_vectors;

/// Defines methods that are one instruction on two vectors.
macro_rules! binary {
    ($($(#[$about:meta])* $visibility:vis $name:ident = $intrinsic:ident;)+) => {$(
        $(#[$about])*
        #[inline(always)]
        $visibility fn $name(self, other: Self) -> Self {
            // SAFETY: `self` exists, so the instruction does.
            Self(unsafe { $intrinsic(self.0, other.0) })
        }
    )+};
}

macro_rules! vector {
    ($name:ident: $splat:ident, $and:ident, $add:ident, $greater:ident, $top_bits:ident) => {
        impl BitAnd for $name {
            type Output = Self;
            binary! { bitand = $and; }
        }

        impl Vector for $name {
            binary! { wrapping_add = $add; greater = $greater; }

            #[inline(always)]
            unsafe fn splat(byte: u8) -> Self {
                // SAFETY: the caller's promise.
                Self(unsafe { $splat(byte as i8) })
            }

            #[inline(always)]
            fn top_bits(self) -> u32 {
                // SAFETY: `self` exists, so the instruction does.
                unsafe { $top_bits(self.0) as u32 }
            }
        }
    };
}

vector! { Narrow: _mm_set1_epi8, _mm_and_si128, _mm_add_epi8, _mm_cmpgt_epi8, _mm_movemask_epi8 }
vector! { Wide: _mm256_set1_epi8, _mm256_and_si256, _mm256_add_epi8, _mm256_cmpgt_epi8, _mm256_movemask_epi8 }

impl BitOr for Narrow {
    type Output = Self;
    binary! { bitor = _mm_or_si128; }
}

impl Narrow {
    binary! {
        pub equals = _mm_cmpeq_epi8;
        pub wrapping_sub = _mm_sub_epi8;
        /// `!self & other`
        pub clear_in = _mm_andnot_si128;
    }

    #[inline(always)]
    pub fn all(byte: u8) -> Self {
        // SAFETY: every processor has this width.
        unsafe { Self::splat(byte) }
    }

    /// Adds up the bytes as unsigned.
    #[inline(always)]
    pub fn sum(self) -> usize {
        // SAFETY: every processor has these instructions.
        unsafe {
            let halves = _mm_sad_epu8(self.0, _mm_setzero_si128());
            (_mm_cvtsi128_si32(halves) + _mm_extract_epi16::<4>(halves)) as usize
        }
    }
}
