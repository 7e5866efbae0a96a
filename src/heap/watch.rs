//! Which parts of the small space hold nothing but objects of origins that are known to leak.
//!
//! Reading the origin of every dead object would cost as much as allocating it did. So a bit for
//! each 256 bytes says that there is no need. Collections set the bits, and each allocation from
//! another origin clears one, after it has stored that origin.

use super::layout::boundary;
use super::space::SMALL;
use crate::arch::cpu;
use crate::base::{Address, Extent, Stopped};
use crate::os::region::Region;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, Release};

pub const LINE_BYTES: usize = 256;
const WORD_BYTES: usize = LINE_BYTES * u32::BITS as usize;

static BITS: Region = Region::new();

fn word(address: Address) -> Option<&'static AtomicU32> {
    // SAFETY: the words are mapped for good.
    unsafe { BITS.item((boundary() - 1 - address) / WORD_BYTES) }
}

/// Has collections look at the object that starts at `slot`.
#[inline]
pub fn note(slot: Address) {
    let bit = 1 << (slot.0 % WORD_BYTES / LINE_BYTES);
    if let Some(word) = word(slot).filter(|word| word.load(Relaxed) & bit != 0) {
        word.fetch_and(!bit, Release);
    }
}

/// Extends the bits over the whole space. Where that fails, everything is looked at.
pub(super) fn cover() {
    let _ = BITS.reserve(SMALL.extent().len() / WORD_BYTES * size_of::<u32>());
}

/// Visits the lines of a slab that need a look, until `visit` returns false for them. It reads
/// those that `will_read` names.
#[inline(always)]
pub(super) fn retain_lines(
    _: &Stopped,
    slab: Extent,
    will_read: impl Fn(Address) -> bool,
    mut visit: impl FnMut(Address) -> bool,
) {
    for start in (slab.start.0..slab.end.0).step_by(WORD_BYTES).map(Address) {
        let word = word(start);
        let (mut left, mut done) = (!word.map_or(0, |word| word.load(Relaxed)), 0);
        // Scattered lines would each wait for memory in turn.
        if left.count_ones() <= u32::BITS / 2 {
            let mut ahead = left;
            while ahead != 0 {
                let line = start + ahead.trailing_zeros() as usize * LINE_BYTES;
                if will_read(line) {
                    (0..LINE_BYTES)
                        .step_by(64)
                        .for_each(|offset| cpu::prefetch(line + offset));
                }
                ahead &= ahead - 1;
            }
        }
        while left != 0 {
            let line = left.trailing_zeros();
            done |= u32::from(!visit(start + line as usize * LINE_BYTES)) << line;
            left &= left - 1;
        }
        if let Some(word) = word.filter(|_| done != 0) {
            word.store(word.load(Relaxed) | done, Relaxed);
        }
    }
}
