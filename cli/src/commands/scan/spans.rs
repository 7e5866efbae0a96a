//! Sets of addresses.

use std::ops::Range;

pub type Span = Range<u64>;

pub const PAGE: u64 = 4096;
pub const WORD: u64 = 8;

/// Sorted spans, none of which is empty or touches another.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spans(Vec<Span>);

impl FromIterator<Span> for Spans {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut spans = Vec::from_iter(spans);
        spans.sort_by_key(|span| span.start);
        let mut set = Self::default();
        spans.into_iter().for_each(|span| set.push(span));
        set
    }
}

impl Spans {
    /// `span` must not start before any that is here.
    pub fn push(&mut self, span: Span) {
        match self.0.last_mut() {
            _ if span.is_empty() => {}
            Some(last) if span.start <= last.end => last.end = last.end.max(span.end),
            _ => self.0.push(span),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Span> {
        self.0.iter().cloned()
    }

    /// The parts that lie in `bounds`.
    pub fn within(&self, bounds: Span) -> impl Iterator<Item = Span> {
        let first = self.0.partition_point(|span| span.end <= bounds.start);
        self.0[first..]
            .iter()
            .map(move |span| span.start.max(bounds.start)..span.end.min(bounds.end))
            .take_while(|part| !part.is_empty())
    }

    pub fn bytes_within(&self, bounds: Span) -> u64 {
        self.within(bounds).map(|part| part.end - part.start).sum()
    }

    pub fn around(&self, address: u64) -> Option<Span> {
        let index = self.0.partition_point(|span| span.end <= address);
        self.0.get(index).filter(|it| it.start <= address).cloned()
    }

    pub fn without(&self, holes: &Self) -> Self {
        let mut rest = Self::default();
        for span in self.iter() {
            let mut start = span.start;
            for hole in holes.within(span.clone()) {
                rest.push(start..hole.start);
                start = hole.end;
            }
            rest.push(start..span.end);
        }
        rest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merges_clips_and_subtracts() {
        let set = Spans::from_iter([30..40, 0..10, 10..20, 5..8, 25..25]);
        assert_eq!(set.0, [0..20, 30..40]);
        assert_eq!(Vec::from_iter(set.within(15..35)), [15..20, 30..35]);
        assert_eq!(set.bytes_within(20..30), 0);
        assert_eq!((set.around(19), set.around(20)), (Some(0..20), None));
        let holes = Spans::from_iter([0..5, 10..32]);
        assert_eq!(set.without(&holes).0, [5..10, 32..40]);
    }
}
