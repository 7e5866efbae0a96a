//! The heap's chunks and pointers without its contents, so that it is read once and in order.
//!
//! It takes a sixteenth of the heap, and for each pointer the bits that tell granules apart. The
//! word that holds a chunk's size is never a pointer, so its place takes a *note* on the chunk:
//! a label for the global that it starts by pointing to, or its link in a fast bin.

use std::ops::Range;

use anyhow::Result;

use super::space::{Edge, GRANULE, Space};
use super::tables::{Packed, with_room};
use crate::arch::prefetch;
use crate::commands::scan::glibc::free_lists::Chunks;
use crate::commands::scan::spans::WORD;

/// From this size on, a chunk's extent is kept in a list, as its neighbours' starts are far to seek.
const LARGE: u64 = 2048;
/// So many lines share one entry of `Graph::waypoints`.
const WAYPOINT_LINES: u64 = 64;
const LABELS: u64 = 1 << 16;

/// 0 stands for none.
pub type Label = u16;

#[derive(Clone, Copy)]
pub enum Flag {
    Start,
    Large,
    /// Of what is no block of the program's.
    Unused,
    Marked,
    /// Of any granule: a pointer to it has yet to be followed.
    Pending,
}

/// All that is known of 64 granules, in one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line {
    flags: [u64; 5],
    /// The words that have an entry in `edges`, and the index of the first.
    words: [u64; 2],
    first_edge: u64,
}

struct Large {
    granules: Range<u64>,
    size: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Note {
    Label(Label),
    Link(Edge),
}

#[derive(Clone, Copy, Default)]
pub struct Block {
    /// The granules of its chunk.
    pub start: u64,
    pub end: u64,
    /// With the pages that were never touched.
    pub size: u64,
}

impl Block {
    /// The memory that it takes.
    pub fn bytes(&self) -> u64 {
        (self.end - self.start) * GRANULE
    }
}

struct Table {
    lines: Vec<Line>,
    /// So many lines have their `first_edge`.
    begun: usize,
    edges: Packed,
}

impl Table {
    #[inline]
    fn add(&mut self, word: u64, number: u64) {
        let line = (word / 128) as usize;
        self.begin_lines(line + 1);
        self.lines[line].words[(word / 64 % 2) as usize] |= 1 << (word % 64);
        self.edges.push(number);
    }

    #[inline]
    fn begin_lines(&mut self, count: usize) {
        while self.begun < count {
            self.lines[self.begun].first_edge = self.edges.len();
            self.begun += 1;
        }
    }
}

pub struct Graph {
    pub space: Space,
    table: Table,
    large: Vec<Large>,
    /// A few lines' `first_edge`, in little enough room to stay in the processor's cache.
    waypoints: Vec<u64>,
    /// Of the blocks that turned out to be free.
    pub released_bytes: u64,
}

impl Graph {
    pub fn new(space: Space) -> Result<Self> {
        let count = space.granules / 64 + 4;
        let mut lines = with_room(count)?;
        lines.resize(count as usize, Line::default());
        let edges = Packed::new(2 * space.granules + LABELS, 2 * space.granules)?;
        Ok(Self {
            table: Table {
                lines,
                begun: 0,
                edges,
            },
            large: Vec::new(),
            waypoints: Vec::new(),
            released_bytes: 0,
            space,
        })
    }

    /// Chunks, notes and edges must be added in the order of their addresses.
    #[inline]
    pub fn add_chunk(&mut self, granules: Range<u64>, size: u64, is_used: bool) {
        self.set(Flag::Start, granules.start);
        if !is_used {
            self.set(Flag::Unused, granules.start);
        }
        if size >= LARGE {
            self.set(Flag::Large, granules.start);
            self.large.push(Large { granules, size });
        }
    }

    #[inline]
    pub fn add_note(&mut self, start: u64, note: Note) {
        let number = match note {
            Note::Label(label) => 2 * self.space.granules + u64::from(label),
            Note::Link(edge) => edge.0,
        };
        self.table.add(2 * start + 1, number);
    }

    /// `offset` is the number of the first byte.
    #[inline]
    pub fn add_edges(&mut self, offset: u64, bytes: &[u8]) {
        let add = |at: u64, edge: Edge| self.table.add((offset + at) / WORD, edge.0);
        self.space.for_each_pointer(bytes, add);
    }

    pub fn finish(&mut self) {
        self.table.begin_lines(self.table.lines.len());
        let lines = self.table.lines.iter().step_by(WAYPOINT_LINES as usize);
        self.waypoints.extend(
            lines
                .map(|it| it.first_edge)
                .chain([self.table.edges.len()]),
        );
        self.add_chunk(self.space.granules..self.space.granules, 0, false);
    }

    #[inline]
    fn bits(&self, flag: Flag, line: u64) -> u64 {
        self.table.lines[line as usize].flags[flag as usize]
    }

    #[inline]
    pub fn has(&self, flag: Flag, granule: u64) -> bool {
        self.bits(flag, granule / 64) >> (granule % 64) & 1 != 0
    }

    #[inline]
    pub fn set(&mut self, flag: Flag, granule: u64) {
        self.table.lines[(granule / 64) as usize].flags[flag as usize] |= 1 << (granule % 64);
    }

    #[inline]
    fn next_where(&self, from: u64, bits: impl Fn(u64) -> u64) -> Option<u64> {
        let mut mask = u64::MAX << (from % 64);
        (from / 64..self.table.lines.len() as u64).find_map(|line| {
            let found = bits(line) & std::mem::replace(&mut mask, u64::MAX);
            (found != 0).then(|| line * 64 + u64::from(found.trailing_zeros()))
        })
    }

    pub fn release(&mut self, block: Block) {
        self.set(Flag::Unused, block.start);
        self.released_bytes += block.bytes();
    }

    pub fn take_pending(&mut self, from: u64) -> Option<u64> {
        let granule = self.next_where(from, |line| self.bits(Flag::Pending, line))?;
        self.table.lines[(granule / 64) as usize].flags[Flag::Pending as usize] ^=
            1 << (granule % 64);
        Some(granule)
    }

    /// The first from this granule on that is in use and not marked.
    #[inline]
    pub fn next_unmarked(&self, from: u64) -> Option<Block> {
        let start = self.next_where(from, |line| {
            self.bits(Flag::Start, line)
                & !self.bits(Flag::Unused, line)
                & !self.bits(Flag::Marked, line)
        })?;
        Some(self.block(start))
    }

    fn large_at(&self, granule: u64) -> Option<&Large> {
        let index = self.large.partition_point(|it| it.granules.end <= granule);
        self.large
            .get(index)
            .filter(|it| it.granules.start <= granule)
    }

    /// The start of the chunk around `granule`, which lies in an earlier line.
    fn earlier_start(&self, granule: u64) -> Option<u64> {
        let mut lines = (0..granule / 64)
            .rev()
            .take((LARGE / GRANULE / 64) as usize);
        let near = lines.find_map(|line| {
            Some(line * 64 + u64::from(self.bits(Flag::Start, line).checked_ilog2()?))
        });
        near.or_else(|| Some(self.large_at(granule)?.granules.start))
    }

    #[inline]
    pub fn prefetch_target(&self, edge: Edge) {
        prefetch(&self.table.lines[(edge.granule() / 64) as usize]);
    }

    /// Guesses where the target's own edges are. A list has no other way to overlap its misses.
    #[inline]
    pub fn prefetch_edges_of_target(&self, edge: Edge) {
        const GRANULES: u64 = 64 * WAYPOINT_LINES;
        let (index, within) = (
            (edge.granule() / GRANULES) as usize,
            edge.granule() % GRANULES,
        );
        let (first, next) = (self.waypoints[index], self.waypoints[index + 1]);
        self.prefetch_edge(first + (next - first) * within / GRANULES);
    }

    #[inline]
    pub fn prefetch_edge(&self, index: u64) {
        self.table.edges.prefetch(index);
    }

    /// The start of the block in use that `edge` leads into.
    #[inline]
    pub fn target(&self, edge: Edge) -> Option<u64> {
        let granule = edge.granule();
        let near = self.bits(Flag::Start, granule / 64) & u64::MAX >> (63 - granule % 64);
        let start = match near.checked_ilog2() {
            Some(bit) => granule / 64 * 64 + u64::from(bit),
            None => self.earlier_start(granule)?,
        };
        (!self.has(Flag::Unused, start) && (start == granule || !edge.is_tagged())).then_some(start)
    }

    #[inline]
    pub fn block(&self, start: u64) -> Block {
        let large = self.has(Flag::Large, start).then(|| self.large_at(start));
        if let Some(Large { granules, size }) = large.flatten() {
            return Block {
                start,
                end: granules.end,
                size: *size,
            };
        }
        let end = self.next_where(start + 1, |line| self.bits(Flag::Start, line));
        let end = end.unwrap_or(start);
        Block {
            start,
            end,
            size: (end - start) * GRANULE,
        }
    }

    /// The block in use whose chunk starts at this address.
    pub fn block_at(&self, chunk: u64) -> Option<Block> {
        let start = self.space.offset(chunk).filter(|it| it % GRANULE == 0)? / GRANULE;
        (self.has(Flag::Start, start) && !self.has(Flag::Unused, start)).then(|| self.block(start))
    }

    /// How many entries belong to the words before this one.
    #[inline]
    fn rank(&self, word: u64) -> u64 {
        let line = &self.table.lines[(word / 128) as usize];
        let words = u128::from(line.words[0]) | u128::from(line.words[1]) << 64;
        line.first_edge + u64::from((words & !(u128::MAX << (word % 128))).count_ones())
    }

    #[inline]
    pub fn edge_of_word(&self, word: u64) -> Option<Edge> {
        let words = self.table.lines[(word / 128) as usize].words[(word / 64 % 2) as usize];
        (words >> (word % 64) & 1 != 0).then(|| self.edge(self.rank(word)))
    }

    #[inline]
    pub fn edge(&self, index: u64) -> Edge {
        Edge(self.table.edges.get(index))
    }

    /// The indexes of a block's edges.
    #[inline]
    pub fn edges(&self, block: Block) -> Range<u64> {
        self.rank(2 * block.start + 2)..self.rank(2 * block.end + 1)
    }

    #[inline]
    pub fn note(&self, start: u64) -> Option<Note> {
        let edge = self.edge_of_word(2 * start + 1)?;
        Some(match edge.0.checked_sub(2 * self.space.granules) {
            Some(label) => Note::Label(label as Label),
            None => Note::Link(edge),
        })
    }

    /// The block of the same size whose header this one's first word points to, with or without
    /// the disguise. No pointer of the program's has a reason to.
    pub fn linked(&self, block: Block) -> Option<Block> {
        let edge = match self.note(block.start) {
            Some(Note::Link(edge)) => edge,
            _ => self.edge_of_word(2 * block.start + 2)?,
        };
        let start = edge.granule() + 1;
        let next = self.has(Flag::Start, start).then(|| self.block(start))?;
        (next.size == block.size).then_some(next)
    }
}

impl Chunks for Graph {
    fn in_use(&self, chunk: u64) -> Option<u64> {
        Some(self.block_at(chunk)?.size)
    }

    fn set_free(&mut self, chunk: u64) {
        if let Some(block) = self.block_at(chunk) {
            self.release(block);
        }
    }

    fn fast_link(&self, chunk: u64) -> Option<u64> {
        let next = self.linked(self.block_at(chunk)?)?;
        (!self.has(Flag::Unused, next.start)).then(|| self.space.address(next.start))
    }
}
