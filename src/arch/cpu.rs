//! What the processor offers. `cpuid` traps in a virtual machine, so answers are remembered.

use crate::base::Address;
use core::arch::asm;
use core::arch::x86_64::{__cpuid_count, _MM_HINT_T0, _mm_prefetch};
use core::num::NonZeroUsize;
use once_cell::race::OnceNonZeroUsize;

const AVX2: usize = 2;
const PROTECTION_KEYS: usize = 4;

fn features() -> usize {
    static FEATURES: OnceNonZeroUsize = OnceNonZeroUsize::new();
    FEATURES.get_or_init(|| NonZeroUsize::MIN | detect()).get()
}

// `__cpuid_count` is an unsafe function in the oldest Rust that we support.
#[allow(unused_unsafe)]
fn detect() -> usize {
    // SAFETY: every x86-64 processor has `cpuid`.
    let leaf = |number| unsafe { __cpuid_count(number, 0) };
    let all = |register: u32, bits: &[u32]| bits.iter().all(|bit| register >> bit & 1 == 1);
    if leaf(0).eax < 7 {
        return 0;
    }
    let (basic, extended) = (leaf(1), leaf(7));
    let (popcnt, osxsave, avx, bmi1, avx2, bmi2, ospke) = (23, 27, 28, 3, 5, 8, 4);
    let vectors = all(basic.ecx, &[popcnt, osxsave, avx])
        && all(extended.ebx, &[bmi1, avx2, bmi2])
        && kernel_saves_avx();
    (usize::from(vectors) * AVX2) | (usize::from(all(extended.ecx, &[ospke])) * PROTECTION_KEYS)
}

fn kernel_saves_avx() -> bool {
    let saved: u32;
    // SAFETY: the caller saw OSXSAVE, which promises `xgetbv`.
    unsafe { asm!("xgetbv", in("ecx") 0, out("eax") saved, out("edx") _, options(nomem, nostack)) };
    saved & 0b110 == 0b110
}

/// Whether AVX2, BMI1, BMI2 and POPCNT can all be used.
pub fn has_wide_vectors() -> bool {
    features() & AVX2 != 0
}

/// Starts to load `address` into the cache.
#[inline(always)]
pub fn prefetch(address: Address) {
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.as_ptr()) }
}

/// Runs `body` with access to memory under every protection key.
pub fn with_all_keys<R>(body: impl FnOnce() -> R) -> R {
    if features() & PROTECTION_KEYS == 0 {
        return body();
    }
    let rights: u32;
    // SAFETY: OSPKE promises both instructions, and granting access breaks nothing.
    unsafe {
        asm!("rdpkru", in("ecx") 0, out("eax") rights, out("edx") _, options(nostack));
        asm!("wrpkru", in("eax") 0, in("ecx") 0, in("edx") 0, options(nostack));
    }
    let result = body();
    // SAFETY: this restores the rights that the thread had.
    unsafe { asm!("wrpkru", in("eax") rights, in("ecx") 0, in("edx") 0, options(nostack)) };
    result
}

/// Runs `body` with floating point as Rust expects it. The program may have asked for traps, and
/// may read the flags. Never inlined, so that no arithmetic moves out of it.
#[inline(never)]
pub fn with_default_floats<R>(body: impl FnOnce() -> R) -> R {
    static DEFAULT: u32 = 0x1F80;
    let mut saved = 0_u32;
    // SAFETY: both point to words of ours, and the default has no reserved bit.
    unsafe {
        asm!("stmxcsr [{}]", "ldmxcsr [{}]", in(reg) &raw mut saved, in(reg) &raw const DEFAULT, options(nostack));
    }
    let result = core::hint::black_box(core::hint::black_box(body)());
    // SAFETY: this restores what the thread had.
    unsafe { asm!("ldmxcsr [{}]", in(reg) &raw const saved, options(nostack)) };
    result
}

#[test]
fn wide_vectors_are_found_where_the_standard_library_finds_them() {
    assert_eq!(has_wide_vectors(), std::is_x86_feature_detected!("avx2"));
}
