//! Free spans in bins by length, eight bins to a doubling, for a near-best fit in constant time.

use crate::heap::span::{Kind, Span, SpanList};

const BINS: usize = 256;
/// How many spans to try in the one bin whose members may be too short.
const TRIES: usize = 8;

pub struct Bins {
    lists: [SpanList; BINS],
    occupied: [u64; BINS / 64],
}

fn bin(units: usize) -> usize {
    let shift = (units | 8).ilog2() as usize - 3;
    (shift * 8 + (units >> shift)) % BINS
}

impl Bins {
    pub const EMPTY: Self = Self {
        lists: [SpanList::EMPTY; BINS],
        occupied: [0; BINS / 64],
    };

    pub fn insert(&mut self, span: &'static Span) {
        let bin = bin(span.len());
        self.lists[bin].push_front(span);
        self.occupied[bin / 64] |= 1 << (bin % 64);
    }

    pub fn remove(&mut self, span: &Span) {
        let bin = bin(span.len());
        self.lists[bin].remove(span);
        if self.lists[bin].first().is_none() {
            self.occupied[bin / 64] &= !(1 << (bin % 64));
        }
    }

    /// A span of at least `units`, and not much longer than any other such.
    pub fn fitting(&self, units: usize) -> Option<&'static Span> {
        let bin = bin(units);
        self.lists[bin]
            .iter()
            .take(TRIES)
            .find(|span| span.len() >= units)
            .or_else(|| {
                let mut above = !1 << (bin % 64);
                (bin / 64..BINS / 64).find_map(|word| {
                    let bits = self.occupied[word] & core::mem::replace(&mut above, u64::MAX);
                    (bits != 0)
                        .then(|| self.lists[word * 64 + bits.trailing_zeros() as usize].first())?
                })
            })
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static Span> {
        self.lists.iter().flat_map(SpanList::iter)
    }

    /// Takes out the spans that `is_wanted`, and passes each to `take`.
    pub fn extract(
        &mut self,
        is_wanted: impl Fn(&Span) -> bool,
        mut take: impl FnMut(&'static Span),
    ) {
        for mut list in core::mem::replace(self, Self::EMPTY).lists {
            while let Some(span) = list.first() {
                list.remove(span);
                if is_wanted(span) {
                    take(span)
                } else {
                    self.insert(span)
                }
            }
        }
    }

    pub fn longest(&self) -> Option<&'static Span> {
        let word = self.occupied.iter().rposition(|&bits| bits != 0)?;
        self.lists[word * 64 + self.occupied[word].ilog2() as usize].first()
    }
}

pub struct FreeSpans {
    pub dirty: Bins,
    pub clean: Bins,
    pub unmapped: Bins,
    pub stranded: Bins,
    pub unused: SpanList,
    pub unused_count: usize,
}

impl FreeSpans {
    pub const EMPTY: Self = Self {
        dirty: Bins::EMPTY,
        clean: Bins::EMPTY,
        unmapped: Bins::EMPTY,
        stranded: Bins::EMPTY,
        unused: SpanList::EMPTY,
        unused_count: 0,
    };

    pub fn bins(&mut self, kind: Kind) -> &mut Bins {
        match kind {
            Kind::Dirty => &mut self.dirty,
            Kind::Clean => &mut self.clean,
            Kind::Stranded => &mut self.stranded,
            _ => &mut self.unmapped,
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn longer_spans_never_fall_in_lower_bins() {
        let lengths = (1..5000).chain((13..32).flat_map(|power| [(1 << power) - 1, 1 << power]));
        assert!(
            lengths
                .chain([u32::MAX as usize])
                .map(super::bin)
                .is_sorted()
        );
    }
}
