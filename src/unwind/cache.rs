//! A direct-mapped cache from code address to rule, shared by all threads without a lock: an
//! entry is one word, which holds both.
//!
//! A library can be unloaded and another take its addresses, and nothing tells us. So an entry for
//! code that may go away has a witness beside it: which row of the module's index it came from,
//! and a fingerprint of the entry and that row's description. It counts only while those agree.

use crate::arch::ADDRESS_WIDTH;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::module::Module;
use super::rule::{CommonRule, PACKED_BITS, Rule};
use super::tables::{Description, Index};

const SLOT_BITS: u32 = 13;
const SLOTS: usize = 1 << SLOT_BITS;
const PERMANENT: u64 = 1 << PACKED_BITS;
const TAG_SHIFT: u32 = PACKED_BITS + 1;
const _: () = assert!(ADDRESS_WIDTH - SLOT_BITS + TAG_SHIFT <= u64::BITS);
const ROW_MASK: u64 = (1 << 22) - 1;

static ENTRIES: [AtomicU64; SLOTS] = [const { AtomicU64::new(0) }; SLOTS];
static WITNESSES: [AtomicU64; SLOTS] = [const { AtomicU64::new(0) }; SLOTS];

/// True only if the code at `pc` will never be unloaded, and nearly always then once a walk has
/// passed it.
#[inline(always)]
pub fn is_known_permanent(pc: usize) -> bool {
    is_permanent_for(pc, ENTRIES[slot(pc)].load(Relaxed))
}

#[inline(always)]
fn is_permanent_for(pc: usize, entry: u64) -> bool {
    entry >> PACKED_BITS == tag(pc) << 1 | 1
}

/// The state of one walk: neighbouring frames tend to be in the same module.
#[derive(Default)]
pub struct Lookup {
    module: Option<Module>,
}

impl Lookup {
    /// The rule, if it is at hand and of the kind that nearly all code has. Decoding only those
    /// spares a walk its least predictable branches.
    #[inline(always)]
    pub fn common_at(&self, pc: usize) -> Option<CommonRule> {
        let entry = ENTRIES[slot(pc)].load(Relaxed);
        CommonRule::unpack(entry as u32).filter(|_| is_permanent_for(pc, entry))
    }

    #[inline(always)]
    pub fn at(&mut self, pc: usize) -> Rule {
        let entry = ENTRIES[slot(pc)].load(Relaxed);
        if is_permanent_for(pc, entry) {
            return Rule::unpack(entry as u32);
        }
        self.verify_or_compute(pc, entry).unwrap_or(Rule::Unknown)
    }

    #[inline(never)]
    fn verify_or_compute(&mut self, pc: usize, entry: u64) -> Option<Rule> {
        let known = self.module.filter(|module| module.contains(pc));
        let module = self
            .module
            .insert(known.or_else(|| Module::containing(pc))?);
        let index = Index::of(module)?;
        if entry >> TAG_SHIFT == tag(pc) {
            let stored = WITNESSES[slot(pc)].load(Relaxed);
            let row = (stored & ROW_MASK) as usize;
            let description = index.description(row);
            if description.is_some_and(|it| witness(entry, row, &it) == stored) {
                return Some(Rule::unpack(entry as u32));
            }
        }
        compute(pc, module, &index)
    }
}

#[cold]
fn compute(pc: usize, module: &Module, index: &Index) -> Option<Rule> {
    let row = index.search(pc)?;
    let description = index.description(row)?;
    let rule = description.rule_at(pc).unwrap_or(Rule::Unknown);
    if let (Some(packed), 0) = (rule.pack(), pc >> ADDRESS_WIDTH) {
        let mut entry = tag(pc) << TAG_SHIFT | u64::from(packed);
        if module.is_permanent() {
            entry |= PERMANENT;
        } else {
            WITNESSES[slot(pc)].store(witness(entry, row, &description), Relaxed);
        }
        ENTRIES[slot(pc)].store(entry, Relaxed);
    }
    Some(rule)
}

/// Covers the entry too, so the halves of two racing updates never pass for a pair.
#[inline]
fn witness(entry: u64, row: usize, description: &Description) -> u64 {
    description.fingerprint(entry) & !ROW_MASK | row as u64 & ROW_MASK
}

/// The slot and the tag together determine the address.
#[inline(always)]
fn slot(pc: usize) -> usize {
    (pc ^ pc >> SLOT_BITS) % SLOTS
}

#[inline(always)]
fn tag(pc: usize) -> u64 {
    (pc >> SLOT_BITS) as u64
}
