//! Reads memory in large pieces, for those who go through it in order.

use super::spans::{Span, Spans, WORD};
use super::target::Reader;

const PIECE: u64 = 256 << 10;

/// What is not in `readable` is never asked for, and reads as zero.
pub struct Window<'a> {
    reader: &'a dyn Reader,
    readable: &'a Spans,
    held: Span,
    bytes: Vec<u8>,
}

impl<'a> Window<'a> {
    pub fn new(reader: &'a dyn Reader, readable: &'a Spans) -> Self {
        Self {
            reader,
            readable,
            held: 0..0,
            bytes: vec![0; PIECE as usize],
        }
    }

    #[inline]
    pub fn holds(&self, span: &Span) -> bool {
        self.held.start <= span.start && span.end <= self.held.end
    }

    /// Reads afresh from `start` on, and no further than `end`.
    pub fn load(&mut self, start: u64, end: u64) {
        let last = self.readable.around(start).map_or(start, |span| span.end);
        self.held = start..last.min(end).clamp(start, start + PIECE);
        let length = (self.held.end - start) as usize;
        self.reader.read(start, &mut self.bytes[..length]);
    }

    #[inline]
    fn slice(&self, span: &Span) -> &[u8] {
        let start = self.held.start;
        &self.bytes[(span.start - start) as usize..(span.end - start) as usize]
    }

    /// Leaves the window where it is.
    #[inline]
    pub fn word(&self, address: u64) -> u64 {
        let span = address..address + WORD;
        if self.holds(&span) {
            word_at(self.slice(&span), 0)
        } else if self.readable.around(address).is_some() {
            self.reader.word(address)
        } else {
            0
        }
    }

    pub fn first_readable(&self, span: Span) -> Option<u64> {
        Some(self.readable.within(span).next()?.start)
    }

    /// Visits the readable parts of `span`, each with its address.
    #[inline]
    pub fn for_each_piece(&mut self, span: Span, mut visit: impl FnMut(u64, &[u8])) {
        let mut rest = span;
        while !rest.is_empty() {
            if !self.held.contains(&rest.start) {
                let Some(start) = self.first_readable(rest.clone()) else {
                    return;
                };
                self.load(start, rest.end);
                rest.start = start;
            }
            let piece = rest.start..rest.end.min(self.held.end);
            visit(piece.start, self.slice(&piece));
            rest.start = piece.end;
        }
    }
}

/// Zero past the end of `bytes`.
#[inline]
pub fn word_at(bytes: &[u8], offset: usize) -> u64 {
    let word = bytes.get(offset..).and_then(<[u8]>::first_chunk);
    word.map_or(0, |word| u64::from_le_bytes(*word))
}
