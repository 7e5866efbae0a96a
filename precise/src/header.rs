//! The word that starts every block. From the low bits up:
//!
//! ```text
//! mark:1  listed:1  kind:2  payload:30  scratch:30
//! ```
//!
//! The kind gives the payload its meaning. The other three fields are the collector's.

use crate::TypeId;
use crate::value::Address;

const MARK: u64 = 1;
const LISTED: u64 = 1 << 1;
const KIND_SHIFT: u32 = 2;
const PAYLOAD_SHIFT: u32 = 4;
const FIELD_BITS: u32 = 30;
const SCRATCH_SHIFT: u32 = PAYLOAD_SHIFT + FIELD_BITS;
const _: () = assert!(SCRATCH_SHIFT + FIELD_BITS == u64::BITS);

const FREE: u64 = 0;
const TUPLE: u64 = 1;
const RECORD: u64 = 2;
const FORWARDED: u64 = 3;

/// The largest size, address, type number or scratch value that a header can hold.
pub const FIELD_MAX: usize = (1 << FIELD_BITS) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Unused space. Zeroed memory reads as this.
    Free {
        words: usize,
    },
    Tuple {
        words: usize,
    },
    Record(TypeId),
    /// What a copied object leaves behind.
    Forwarded(Address),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(pub u64);

impl Header {
    pub fn new(kind: Kind) -> Self {
        let (tag, payload) = match kind {
            Kind::Free { words } => (FREE, words),
            Kind::Tuple { words } => (TUPLE, words),
            Kind::Record(id) => (RECORD, id.index()),
            Kind::Forwarded(address) => (FORWARDED, address),
        };
        debug_assert!(payload <= FIELD_MAX);
        Self(tag << KIND_SHIFT | (payload as u64) << PAYLOAD_SHIFT)
    }

    pub fn kind(self) -> Kind {
        let payload = self.payload();
        match self.tag() {
            FREE => Kind::Free { words: payload },
            TUPLE => Kind::Tuple { words: payload },
            RECORD => Kind::Record(TypeId(payload as u32)),
            _ => Kind::Forwarded(payload),
        }
    }

    /// The size of a tuple or free block. Hot loops ask this first: it is one bit test, where a
    /// match on `kind` is an indirect jump.
    pub fn stated_words(self) -> Option<usize> {
        (self.tag() <= TUPLE).then(|| self.payload())
    }

    pub fn is_tuple(self) -> bool {
        self.tag() == TUPLE
    }

    pub fn is_free(self) -> bool {
        self.tag() == FREE
    }

    pub fn mark(self) -> bool {
        self.0 & MARK != 0
    }

    pub fn with_mark(self, mark: bool) -> Self {
        self.with_flag(MARK, mark)
    }

    /// Whether the object is in the remembered set or the zero-count table.
    pub fn listed(self) -> bool {
        self.0 & LISTED != 0
    }

    pub fn with_listed(self, listed: bool) -> Self {
        self.with_flag(LISTED, listed)
    }

    /// A reference count, or how far pointer reversal has got through the object.
    pub fn scratch(self) -> usize {
        (self.0 >> SCRATCH_SHIFT) as usize
    }

    pub fn with_scratch(self, scratch: usize) -> Self {
        debug_assert!(scratch <= FIELD_MAX);
        Self(self.0 & ((1 << SCRATCH_SHIFT) - 1) | (scratch as u64) << SCRATCH_SHIFT)
    }

    fn tag(self) -> u64 {
        self.0 >> KIND_SHIFT & 3
    }

    fn payload(self) -> usize {
        (self.0 >> PAYLOAD_SHIFT) as usize & FIELD_MAX
    }

    fn with_flag(self, flag: u64, on: bool) -> Self {
        Self(if on { self.0 | flag } else { self.0 & !flag })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_do_not_disturb_each_other() {
        for payload in [0, 2, FIELD_MAX] {
            for kind in [
                Kind::Free { words: payload },
                Kind::Tuple { words: payload },
                Kind::Record(TypeId(payload as u32)),
                Kind::Forwarded(payload),
            ] {
                let plain = Header::new(kind);
                let full = plain
                    .with_mark(true)
                    .with_listed(true)
                    .with_scratch(FIELD_MAX);
                assert_eq!(full.kind(), kind);
                assert!(full.mark() && full.listed());
                assert_eq!(full.scratch(), FIELD_MAX);
                assert_eq!(
                    full.with_scratch(0).with_listed(false).with_mark(false),
                    plain
                );
            }
        }
    }
}
