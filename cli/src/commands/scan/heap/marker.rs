//! Marks the graph, and sorts each block into a group as it does: by its holder, its kind, and the
//! kind that it points to.
//!
//! glibc pads half of all sizes with one word, which not even zeroing the block clears. A program that
//! leaks in a loop so chains its lost blocks by accident, as it would not under cgc. A real list runs
//! through blocks of one size, or has its link further ahead. So a last word that leads to another size is
//! *weak*, and what takes dozens of weak words in a row to reach counts as lost.
//!
//! Stale words also lie inside blocks, where nothing tells them from pointers. But a real structure is
//! shallow, or deep by a list of one kind. So what lies at the end of a *winding* path, which changes kind
//! dozens of times, is reachable with a doubt.

use std::collections::VecDeque;
use std::num::NonZeroU8;
use std::ops::Range;

use foldhash::HashMap;

use super::graph::{Block, Flag, Graph, Label, Note};
use super::roots::Root;
use super::space::Edge;
use super::tables::Bits;
use crate::commands::scan::glibc::chunks::HEADER;
use crate::trace::Tally;

/// More pointers than this wait as flags in the graph.
const QUEUE_ROOM: usize = 1 << 18;
/// So many blocks go through each step together, so that their cache misses overlap.
const BATCH: usize = 32;
/// So many of a block's pointers are searched for one to another kind.
const TELLING_EDGES: usize = 4;
/// Beyond so many groups, new ones go by size alone.
const MOST_GROUPS: usize = 1 << 17;
/// Twice so many weak words in a row are followed.
const WEAK_STEPS: usize = 12;
/// A path winds if it changes kind more often than this.
const MOST_TURNS: u8 = 64;
/// Up to this, each size is a class. Above it, four classes make a doubling.
const LARGEST_EXACT: u64 = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Kind {
    pub class: u16,
    pub label: Label,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Holder {
    Root(Root),
    /// Lost blocks of this kind that no other block points to.
    Heads(Kind),
    /// Lost blocks of this kind that lie on a circle.
    Circles(Kind),
    OldEnvironment,
    /// Too many weak words in a row.
    Padding,
    Various {
        is_lost: bool,
    },
}

impl Holder {
    pub fn is_lost(self) -> bool {
        !matches!(self, Self::Root(_) | Self::Various { is_lost: false })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub holder: Holder,
    pub kind: Kind,
    pub points_to: Option<Kind>,
}

pub struct Group {
    pub key: Key,
    pub tally: Tally,
    /// The least and the greatest size of its chunks.
    pub sizes: [u64; 2],
    /// The group that its first block was reached from, which is an earlier one.
    pub parent: Option<u32>,
    /// How many of its blocks the holder itself points to, and how many a block of their own kind.
    pub direct: u64,
    pub chained: u64,
    /// The part that only a winding path leads to.
    pub winding_bytes: u64,
    /// The address of a block.
    pub sample: u64,
}

#[derive(Clone, Copy)]
struct Work {
    edge: Edge,
    parent: Option<Parent>,
}

/// The block that a pointer lies in.
#[derive(Clone, Copy)]
struct Parent {
    group: u32,
    /// How many stretches of one kind the path to it has.
    stretches: NonZeroU8,
}

pub struct Marker {
    pub graph: Graph,
    pub groups: Vec<Group>,
    /// The most that hangs on a few lost blocks.
    pub largest_loss: u64,
    indexes: HashMap<Key, u32>,
    latest: u32,
    queue: VecDeque<Work>,
    /// Those that were met in this step, and those that their root's steps did not come to.
    weak: Vec<Work>,
    distant: Vec<(Holder, Work)>,
    batch: Vec<(Block, Range<u64>, Option<Parent>)>,
    /// How many granules are pending, where the search for them stands, and whose the last was.
    pending: u64,
    pending_from: u64,
    pending_parent: Option<Parent>,
    marked_bytes: u64,
}

impl Marker {
    pub fn new(graph: Graph) -> Self {
        Self {
            graph,
            groups: Vec::new(),
            largest_loss: 0,
            indexes: HashMap::default(),
            latest: 0,
            queue: VecDeque::new(),
            weak: Vec::new(),
            distant: Vec::new(),
            batch: Vec::new(),
            pending: 0,
            pending_from: 0,
            pending_parent: None,
            marked_bytes: 0,
        }
    }

    pub fn mark_from(&mut self, holder: Holder, edges: impl Iterator<Item = Edge>) {
        edges.for_each(|edge| self.push(edge, None));
        self.drain_in_steps(holder);
    }

    fn drain_in_steps(&mut self, holder: Holder) {
        self.drain(holder);
        for _ in 0..WEAK_STEPS {
            self.queue.extend(self.weak.drain(..));
            self.drain(holder);
        }
        self.distant
            .extend(self.weak.drain(..).map(|work| (holder, work)));
    }

    /// Once every root is done, since one may have come a long way to what another holds directly.
    pub fn mark_distant(&mut self) {
        for (holder, work) in std::mem::take(&mut self.distant) {
            self.queue.push_back(work);
            self.drain_in_steps(holder);
        }
        for (_, work) in std::mem::take(&mut self.distant) {
            self.push(work.edge, None);
        }
        self.drain(Holder::Padding);
    }

    #[inline]
    fn ends_weakly(&self, block: Block) -> bool {
        let last = self.graph.edge_of_word(2 * block.end);
        let target = last
            .filter(|_| block.size <= LARGEST_EXACT)
            .and_then(|edge| self.graph.target(edge));
        // A chunk may be a header's worth larger than was asked for.
        target.is_some_and(|start| self.graph.block(start).size.abs_diff(block.size) > HEADER)
    }

    /// Sorts what is left under its heads.
    pub fn mark_lost(&mut self) {
        let mut is_held = Bits::new(self.graph.space.granules);
        self.for_each_unmarked(|Self { graph, .. }, block| {
            for edge in graph.edges(block).map(|index| graph.edge(index)) {
                let is_own = (block.start..block.end).contains(&edge.granule());
                if !is_own && (!edge.is_tagged() || graph.target(edge).is_some()) {
                    is_held.set(edge.granule());
                }
            }
        });
        let mut kind = Kind::default();
        self.for_each_unmarked(|marker, block| {
            if !is_held.any(block.start..block.end) {
                let own = marker.kind(block);
                if own != kind || marker.queue.len() == BATCH {
                    marker.drain_lost(Holder::Heads(std::mem::replace(&mut kind, own)));
                }
                marker.push(Edge::to(block.start), None);
            }
        });
        self.drain_lost(Holder::Heads(kind));
        // All the rest hangs on circles.
        self.for_each_unmarked(|marker, block| {
            let graph = &marker.graph;
            let mut targets = graph
                .edges(block)
                .filter_map(|index| graph.target(graph.edge(index)));
            if targets.any(|it| it != block.start && !graph.has(Flag::Marked, it)) {
                marker.push(Edge::to(block.start), None);
                marker.drain_lost(Holder::Circles(marker.kind(block)));
            }
        });
    }

    #[inline]
    pub fn for_each_unmarked(&mut self, mut visit: impl FnMut(&mut Self, Block)) {
        let mut from = 0;
        while let Some(block) = self.graph.next_unmarked(from) {
            visit(self, block);
            from = block.start + 1;
        }
    }

    fn drain_lost(&mut self, holder: Holder) {
        let before = self.marked_bytes;
        self.drain(holder);
        self.largest_loss = self.largest_loss.max(self.marked_bytes - before);
    }

    #[inline]
    fn push(&mut self, edge: Edge, parent: Option<Parent>) {
        if self.queue.len() < QUEUE_ROOM {
            self.queue.push_back(Work { edge, parent });
        } else if !self.graph.has(Flag::Pending, edge.granule())
            && (self.graph.target(edge)).is_some_and(|it| !self.graph.has(Flag::Marked, it))
        {
            self.graph.set(Flag::Pending, edge.granule());
            (self.pending, self.pending_parent) = (self.pending + 1, parent);
        }
    }

    fn queue_pending(&mut self) {
        while self.pending > 0 && self.queue.len() < QUEUE_ROOM / 4 {
            let granule = self.graph.take_pending(self.pending_from);
            self.pending_from = granule.unwrap_or(0);
            if let Some(granule) = granule {
                self.pending -= 1;
                self.push(Edge::to(granule), self.pending_parent);
            }
        }
    }

    #[inline]
    fn drain(&mut self, holder: Holder) {
        while !self.queue.is_empty() || self.pending > 0 {
            if self.queue.is_empty() {
                self.queue_pending();
            }
            self.mark_batch(holder);
        }
    }

    fn mark_batch(&mut self, holder: Holder) {
        let (mut batch, count) = (std::mem::take(&mut self.batch), self.queue.len().min(BATCH));
        let graph = &mut self.graph;
        for work in self.queue.range(..count) {
            graph.prefetch_target(work.edge);
        }
        for Work { edge, parent } in self.queue.drain(..count) {
            if let Some(start) = graph
                .target(edge)
                .filter(|&it| !graph.has(Flag::Marked, it))
            {
                graph.set(Flag::Marked, start);
                let block = graph.block(start);
                let edges = graph.edges(block);
                graph.prefetch_edge(edges.start);
                batch.push((block, edges, parent));
            }
        }
        for index in batch.iter().flat_map(|it| it.1.clone().take(TELLING_EDGES)) {
            let edge = graph.edge(index);
            graph.prefetch_target(edge);
            if count < BATCH {
                graph.prefetch_edges_of_target(edge);
            }
        }
        for (block, edges, parent) in batch.drain(..) {
            self.visit(block, edges, parent, holder);
        }
        self.batch = batch;
    }

    #[inline]
    fn kind(&self, block: Block) -> Kind {
        let class = match block.size {
            size @ ..=LARGEST_EXACT => size / 16,
            size => LARGEST_EXACT / 16 + u64::from(4 * size.ilog2()) + (size >> (size.ilog2() - 2)),
        };
        let label = match self.graph.note(block.start) {
            Some(Note::Label(label)) => label,
            _ => 0,
        };
        Kind {
            class: class as u16,
            label,
        }
    }

    #[inline]
    fn visit(
        &mut self,
        block: Block,
        mut edges: Range<u64>,
        parent: Option<Parent>,
        holder: Holder,
    ) {
        let kind = self.kind(block);
        let telling = edges.clone().take(TELLING_EDGES);
        let targets = telling.filter_map(|index| self.graph.target(self.graph.edge(index)));
        let points_to = targets
            .map(|it| self.kind(self.graph.block(it)))
            .find(|&it| it != kind);
        let key = Key {
            holder,
            kind,
            points_to,
        };
        if self
            .groups
            .get(self.latest as usize)
            .is_none_or(|it| it.key != key)
        {
            self.latest = self.index_of(key, block, parent.map(|it| it.group));
        }
        let is_chained = parent.is_some_and(|it| self.groups[it.group as usize].key.kind == kind);
        let stretches = parent.map_or(NonZeroU8::MIN, |it| {
            it.stretches.saturating_add(u8::from(!is_chained))
        });
        let own = Some(Parent {
            group: self.latest,
            stretches,
        });
        let group = &mut self.groups[self.latest as usize];
        group.tally.bytes += block.bytes();
        group.tally.blocks += 1;
        group.sizes = [
            group.sizes[0].min(block.size),
            group.sizes[1].max(block.size),
        ];
        group.direct += u64::from(parent.is_none());
        group.chained += u64::from(is_chained);
        group.winding_bytes += block.bytes() * u64::from(stretches.get() > MOST_TURNS);
        self.marked_bytes += block.bytes();
        // So many at once are no chain.
        if !holder.is_lost() && self.weak.len() < QUEUE_ROOM && self.ends_weakly(block) {
            edges.end -= 1;
            let (edge, parent) = (self.graph.edge(edges.end), own);
            self.weak.push(Work { edge, parent });
        }
        for index in edges {
            self.push(self.graph.edge(index), own);
        }
    }

    fn index_of(&mut self, mut key: Key, block: Block, mut parent: Option<u32>) -> u32 {
        if let Some(&index) = self.indexes.get(&key) {
            return index;
        }
        if self.groups.len() >= MOST_GROUPS {
            (key.kind.label, key.points_to, parent) = (0, None, None);
        }
        if self.groups.len() >= 2 * MOST_GROUPS {
            key.holder = Holder::Various {
                is_lost: key.holder.is_lost(),
            };
        }
        *self.indexes.entry(key).or_insert_with(|| {
            self.groups.push(Group {
                key,
                tally: Tally::default(),
                sizes: [block.size; 2],
                parent,
                direct: 0,
                chained: 0,
                winding_bytes: 0,
                sample: self.graph.space.address(block.start) + HEADER,
            });
            self.groups.len() as u32 - 1
        })
    }
}
