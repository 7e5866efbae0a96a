//! Numbers the heap's readable bytes without gaps, and finds the words that point into them.
//!
//! The library's scan kernels look for the one pair of bytes that all of cgc's addresses share.
//! glibc's heap lies in several places, and may lie so low that its pair is that of any small number.

use std::cell::Cell;

use crate::commands::scan::glibc::chunks::{Area, HEADER};
use crate::commands::scan::spans::{Span, Spans};
use crate::commands::scan::target::ADDRESS_END;
use crate::commands::scan::window::word_at;

/// The unit in which chunks are placed.
pub const GRANULE: u64 = HEADER;
/// Below this, ordinary numbers would pass for tagged or unaligned pointers.
const LOWEST_DISTINCT: u64 = 1 << 32;
const ONES: u64 = u64::MAX / 255;

/// Where a pointer leads: a granule of the chunk whose block it points into.
#[derive(Clone, Copy, PartialEq)]
pub struct Edge(pub u64);

impl Edge {
    pub fn to(granule: u64) -> Self {
        Self(granule << 1)
    }

    pub fn granule(self) -> u64 {
        self.0 >> 1
    }

    /// A word with a tag in its top bits counts only if it points to the start of a block.
    pub fn is_tagged(self) -> bool {
        self.0 & 1 != 0
    }
}

struct Stretch {
    span: Span,
    /// The end of the untouched pages that follow. No chunk starts there, so they are the last one's.
    reach: u64,
    offset: u64,
    /// The end of its area. A pointer to that is one to the next mapping.
    limit: u64,
}

pub struct Space {
    stretches: Vec<Stretch>,
    bounds: Span,
    /// Neighbouring pointers mostly lead to the same stretch.
    latest: Cell<usize>,
    pub granules: u64,
}

impl Space {
    pub fn new(areas: &[Area], readable: &Spans) -> Self {
        let (mut stretches, mut offset) = (Vec::<Stretch>::new(), 0);
        for area in areas {
            let known = stretches.len();
            for span in readable.within(area.first..area.limit) {
                if let Some(last) = stretches[known..].last_mut() {
                    last.reach = span.start;
                }
                let (reach, length) = (area.limit, span.end - span.start);
                stretches.push(Stretch {
                    span,
                    reach,
                    offset,
                    limit: area.limit,
                });
                offset += length;
            }
        }
        let ends = stretches.first().zip(stretches.last());
        Self {
            bounds: ends.map_or(0..0, |(first, last)| first.span.start..last.reach),
            stretches,
            latest: Cell::new(0),
            granules: offset / GRANULE,
        }
    }

    #[inline]
    fn stretch_at(&self, address: u64) -> Option<&Stretch> {
        if !self.bounds.contains(&address) {
            return None;
        }
        let holds = |it: &&Stretch| (it.span.start..it.reach).contains(&address);
        Some(&self.stretches[self.latest.get()])
            .filter(holds)
            .or_else(|| {
                let index = self.stretches.partition_point(|it| it.reach <= address);
                let stretch = self.stretches.get(index).filter(holds)?;
                self.latest.set(index);
                Some(stretch)
            })
    }

    /// The number of a readable byte.
    #[inline]
    pub fn offset(&self, address: u64) -> Option<u64> {
        let stretch = self.stretch_at(address)?;
        (address < stretch.span.end).then(|| stretch.offset + (address - stretch.span.start))
    }

    pub fn address(&self, granule: u64) -> u64 {
        let offset = granule * GRANULE;
        let stretch = &self.stretches[self.stretches.partition_point(|it| it.offset <= offset) - 1];
        stretch.span.start + (offset - stretch.offset)
    }

    #[inline]
    pub fn untagged_edge(&self, pointer: u64) -> Option<Edge> {
        let address = pointer.wrapping_sub(HEADER);
        let Stretch { span, offset, .. } =
            self.stretch_at(address).filter(|it| pointer < it.limit)?;
        Some(Edge::to(
            (offset + address.min(span.end - 1) - span.start) / GRANULE,
        ))
    }

    #[inline]
    pub fn edge(&self, word: u64) -> Option<Edge> {
        let pointer = word % ADDRESS_END;
        let is_tagged = pointer != word;
        if is_tagged && pointer < LOWEST_DISTINCT {
            return None;
        }
        Some(Edge(self.untagged_edge(pointer)?.0 | u64::from(is_tagged)))
    }

    /// Visits each aligned word's offset at most once, in order: for the pointer that it is, or for
    /// one that starts inside it.
    #[inline]
    pub fn for_each_pointer(&self, bytes: &[u8], mut visit: impl FnMut(u64, Edge)) {
        for (index, word) in bytes.chunks_exact(8).enumerate() {
            let offset = index * 8;
            let edge = self.edge(word_at(word, 0));
            if let Some(edge) = edge.or_else(|| self.unaligned_edge(&bytes[offset..])) {
                visit(offset as u64, edge);
            }
        }
    }

    /// Linux places a heap so high that an address ends in a byte from 0x40 up and two zeros. This
    /// tests for that at all seven offsets at once.
    #[inline]
    fn unaligned_edge(&self, bytes: &[u8]) -> Option<Edge> {
        let bytes: &[u8; 16] = bytes.first_chunk()?;
        let above = word_at(bytes, 7) | word_at(bytes, 8);
        let is_nonzero = ((above & (0x7f * ONES)) + 0x7f * ONES) | above;
        let mut hits = (word_at(bytes, 6) << 1) & !is_nonzero & ((0x80 * ONES) >> 8);
        while hits != 0 {
            let edge = self.untagged_edge(word_at(bytes, 1 + hits.trailing_zeros() as usize / 8));
            if edge.is_some() {
                return edge;
            }
            hits &= hits - 1;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::scan::glibc::chunks::AreaKind;

    #[test]
    fn finds_pointers_of_every_shape() {
        const START: u64 = 0x5612_3456_7000;
        let area = Area::new(AreaKind::Main, START..START + 0x3000);
        let readable = Spans::from_iter([START..START + 0x1000, START + 0x2000..START + 0x3000]);
        let space = Space::new(&[area], &readable);
        let found = |word: u64, offset: usize| {
            let (mut bytes, mut found) = ([0xee; 24], Vec::new());
            bytes[offset..][..8].copy_from_slice(&word.to_le_bytes());
            space.for_each_pointer(&bytes, |_, it| found.push((it.granule(), it.is_tagged())));
            found
        };
        for offset in 0..=16 {
            assert_eq!(found(START + 0x30, offset), [(2, false)], "{offset}");
        }
        assert_eq!(found((0xfffe << 48) | (START + 0x30), 8), [(2, true)]);
        assert_eq!(found(START + 0x1800, 0), [(255, false)]);
        assert_eq!(found(START + 0x2010, 0), [(256, false)]);
        assert_eq!(space.address(256), START + 0x2000);
        assert_eq!(found(START, 0), []);
        assert_eq!(found(START + 0x3000, 0), []);
    }
}
