//! Reads the heap into the graph, and a busy one a second time to see what has changed.

use foldhash::HashMap;

use super::graph::{Graph, Label, Note};
use super::space::{Edge, GRANULE};
use super::tables::Bits;
use crate::commands::scan::glibc::Layout;
use crate::commands::scan::glibc::chunks::{self, Chunk, HEADER, State};
use crate::commands::scan::glibc::free_lists::{LARGEST_FAST, undisguised};
use crate::commands::scan::modules::Modules;
use crate::commands::scan::spans::{Span, Spans, WORD};
use crate::commands::scan::target::Memory;
use crate::commands::scan::window::Window;

/// A vtable's address is an object's first word, and an interpreter's type follows a count.
const LABEL_WORDS: u64 = 2;

/// What the walk found besides blocks.
#[derive(Default)]
pub struct Rest {
    pub free_bytes: u64,
    pub foreign: Spans,
    pub unreadable: Spans,
    /// The address that each label stands for, from label 1 on.
    pub labels: Vec<u64>,
}

struct Labels<'a> {
    modules: &'a Modules,
    /// A block that was once free may still point to its bin.
    main_arena: Span,
    known: HashMap<u64, Label>,
    addresses: Vec<u64>,
}

impl Labels<'_> {
    #[inline]
    fn of(&mut self, word: u64) -> Option<Label> {
        self.modules
            .at(word)
            .filter(|_| !self.main_arena.contains(&word))?;
        if let Some(&label) = self.known.get(&word) {
            return Some(label);
        }
        let label = Label::try_from(self.addresses.len() + 1).ok()?;
        self.addresses.push(word);
        self.known.insert(word, label);
        Some(label)
    }
}

/// `readable` must be what the graph's space was made of.
pub fn read(
    memory: &Memory,
    modules: &Modules,
    layout: &Layout,
    readable: &Spans,
    graph: &mut Graph,
) -> Rest {
    let mut rest = Rest::default();
    let mut labels = Labels {
        modules,
        main_arena: layout.arenas.first().map_or(0..0, |it| it.span()),
        known: HashMap::default(),
        addresses: Vec::new(),
    };
    let mut window = Window::new(memory.reader, readable);
    let mut start = 0;
    for area in &layout.areas {
        let mut covered = area.first;
        chunks::walk(memory.reader, &mut window, area, |chunk, window| {
            let span = chunk.span.clone();
            let size = span.end - span.start;
            let bytes = match window.holds(&span) {
                true => size,
                false => readable.bytes_within(span.clone()),
            };
            let end = start + bytes / GRANULE;
            if end > start {
                graph.add_chunk(start..end, size, chunk.state == State::InUse);
            }
            match chunk.state {
                State::InUse => read_block(chunk, start, window, &mut labels, graph),
                State::Free => rest.free_bytes += memory.touched.bytes_within(span),
                State::Foreign => rest.foreign.push(span),
                State::Unreadable => rest.unreadable.push(span),
            }
            (start, covered) = (end, chunk.span.end);
        });
        let unused = readable.bytes_within(covered..area.limit);
        if unused > 0 {
            graph.add_chunk(start..start + unused / GRANULE, unused, false);
            start += unused / GRANULE;
        }
    }
    graph.finish();
    rest.labels = labels.addresses;
    rest
}

#[inline]
fn read_block(
    chunk: &Chunk,
    start: u64,
    window: &mut Window,
    labels: &mut Labels,
    graph: &mut Graph,
) {
    let block = chunk.block();
    let mut words = (0..LABEL_WORDS).map(|index| window.word(block.start + index * WORD));
    let note = fast_link(chunk, window, graph).map(Note::Link);
    if let Some(note) = note.or_else(|| words.find_map(|word| labels.of(word)).map(Note::Label)) {
        graph.add_note(start, note);
    }
    // The space numbers what is readable without gaps, so the pieces follow each other.
    let mut offset = start * GRANULE + HEADER;
    window.for_each_piece(block, |_, bytes| {
        graph.add_edges(offset, bytes);
        offset += bytes.len() as u64;
    });
}

#[inline]
fn fast_link(chunk: &Chunk, window: &Window, graph: &Graph) -> Option<Edge> {
    (chunk.span.end - chunk.span.start <= LARGEST_FAST).then_some(())?;
    let block = chunk.block().start;
    let link = undisguised(window.word(block), block);
    link.is_multiple_of(HEADER)
        .then(|| graph.space.untagged_edge(link))?
}

/// Garbage does not change. So this visits the blocks that have changed, and the pointers in those
/// that are new, which may all be live. Returns the starts of the blocks that are still there.
pub fn find_changes(
    memory: &Memory,
    layout: &Layout,
    graph: &Graph,
    mut visit: impl FnMut(Edge),
) -> Bits {
    let mut remaining = Bits::new(graph.space.granules);
    let readable = layout.readable(memory);
    let mut window = Window::new(memory.reader, &readable);
    for area in &layout.areas {
        chunks::walk(memory.reader, &mut window, area, |chunk, window| {
            if chunk.state == State::Free {
                return;
            }
            let size = chunk.span.end - chunk.span.start;
            let old = graph
                .block_at(chunk.span.start)
                .filter(|it| it.size == size);
            let (mut same, mut differing) = (0, 0);
            window.for_each_piece(chunk.block(), |address, bytes| {
                graph.space.for_each_pointer(bytes, |offset, edge| {
                    let word = old.and_then(|_| graph.space.offset(address + offset));
                    if word.and_then(|word| graph.edge_of_word(word / WORD)) == Some(edge) {
                        same += 1;
                    } else {
                        differing += 1;
                        visit(edge);
                    }
                });
            });
            if let Some(old) = old {
                remaining.set(old.start);
                let edges = graph.edges(old);
                if differing > 0 || same != edges.end - edges.start {
                    visit(Edge::to(old.start));
                }
            }
        });
    }
    remaining
}
