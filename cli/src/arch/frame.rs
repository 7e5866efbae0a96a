//! The frame in which Linux would have saved a thread's registers for a signal handler, and from
//! which `rt_sigreturn` restores them.

use std::arch::x86_64::__cpuid_count;
use std::mem::offset_of;

use anyhow::{Context, Result};
use nix::libc::{mcontext_t, ucontext_t};

use super::registers::{LEGACY_BYTES, Registers};

const UC_FP_XSTATE: u64 = 1;
const UC_SIGCONTEXT_SS: u64 = 2;
const UC_STRICT_RESTORE_SS: u64 = 4;

/// Room for the kernel's `struct ucontext`, up to the alignment of the vector registers after it.
const CONTEXT_BYTES: usize = 320;
const HEADER_BYTES: usize = 64;
/// Where the legacy area has room for a description of what follows it.
const DESCRIPTION_AT: usize = 464;
const MAGIC: u32 = 0x4650_5853;
const END_MAGIC: u32 = 0x4650_5845;
/// x87 and SSE, which lie in the legacy area.
const LEGACY_FEATURES: u64 = 0b11;
const AVX: u64 = 0b100;

pub struct Frame {
    /// Of the context, with which `bytes` start. A return address belongs below it.
    pub address: u64,
    pub bytes: Vec<u8>,
}

impl Frame {
    /// Lays the frame out below `top`. `vectors` is as `xsave` writes it, or `fxsave`.
    pub fn new(top: u64, registers: &Registers, mask: u64, vectors: &[u8]) -> Result<Self> {
        let vectors = described(vectors).context("the vector registers are of an unknown form")?;
        let vectors_at = (top - vectors.len() as u64) & !63;
        let r = &registers.0;
        #[rustfmt::skip]
        let general = [
            r.r8, r.r9, r.r10, r.r11, r.r12, r.r13, r.r14, r.r15, r.rdi, r.rsi, r.rbp, r.rbx, r.rdx,
            r.rax, r.rcx, r.rsp, r.rip, r.eflags, r.ss << 48 | r.cs,
        ];
        let is_extended = vectors.len() > LEGACY_BYTES;
        let flags =
            UC_SIGCONTEXT_SS | UC_STRICT_RESTORE_SS | if is_extended { UC_FP_XSTATE } else { 0 };

        let mut context = [0; CONTEXT_BYTES / 8];
        let machine = offset_of!(ucontext_t, uc_mcontext) / 8;
        context[offset_of!(ucontext_t, uc_flags) / 8] = flags;
        context[machine..][..general.len()].copy_from_slice(&general);
        context[machine + offset_of!(mcontext_t, fpregs) / 8] = vectors_at;
        context[offset_of!(ucontext_t, uc_sigmask) / 8] = mask;
        Ok(Self {
            address: vectors_at - CONTEXT_BYTES as u64,
            bytes: context
                .into_iter()
                .flat_map(u64::to_le_bytes)
                .chain(vectors)
                .collect(),
        })
    }
}

/// Cuts the area down to the features that are in use, since the kernel refuses one that is larger
/// than the thread's own and resets the others, and adds the description.
fn described(vectors: &[u8]) -> Option<Vec<u8>> {
    let mut area = vectors.get(..DESCRIPTION_AT)?.to_vec();
    if vectors.len() == LEGACY_BYTES {
        area.resize(LEGACY_BYTES, 0);
        return Some(area);
    }
    let in_use = u64::from_le_bytes(*vectors.get(LEGACY_BYTES..)?.first_chunk()?);
    // Where the kernel does not compact its own areas, resetting AVX also resets the rounding mode.
    let enabled = u64::from_le_bytes(*vectors.get(DESCRIPTION_AT..)?.first_chunk()?);
    let features = in_use | LEGACY_FEATURES | enabled & AVX;
    let ends = (2..u64::BITS)
        .filter(|bit| features >> bit & 1 == 1)
        .map(end_of_feature);
    let size = ends.fold((LEGACY_BYTES + HEADER_BYTES) as u32, u32::max);
    area.extend(MAGIC.to_le_bytes());
    area.extend((size + size_of_val(&END_MAGIC) as u32).to_le_bytes());
    area.extend(features.to_le_bytes());
    area.extend(size.to_le_bytes());
    area.resize(LEGACY_BYTES, 0);
    area.extend(vectors.get(LEGACY_BYTES..size as usize)?);
    area.extend(END_MAGIC.to_le_bytes());
    Some(area)
}

fn end_of_feature(bit: u32) -> u32 {
    #[allow(unused_unsafe, reason = "older compilers need it")]
    // SAFETY: a processor that has `xsave` has this leaf.
    let feature = unsafe { __cpuid_count(0xD, bit) };
    feature.ebx + feature.eax
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unused_avx_registers_are_restored_and_not_reset() {
        const FEATURES_AT: usize = DESCRIPTION_AT + 8;
        for enabled in [LEGACY_FEATURES, LEGACY_FEATURES | AVX] {
            let mut vectors = [0; 1024];
            vectors[DESCRIPTION_AT] = enabled as u8;
            assert_eq!(described(&vectors).unwrap()[FEATURES_AT], enabled as u8);
        }
    }
}
