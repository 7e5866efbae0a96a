//! The pointers from outside the heap, each with its holder. A block counts for the first holder
//! that reaches it, so names come before stacks, where stale words are.

use anyhow::Result;

use super::space::{Edge, Space};
use super::tables::{Bits, Packed};
use crate::commands::scan::glibc::Layout;
use crate::commands::scan::modules::{Loaded, Modules};
use crate::commands::scan::spans::{Span, Spans};
use crate::commands::scan::stacks::Stacks;
use crate::commands::scan::target::{Memory, Thread};
use crate::commands::scan::window::Window;
use crate::trace::Symbols;

/// Beyond so many, single words are no longer told apart.
const MOST_HOLDERS: usize = 1 << 15;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Root {
    /// By its address.
    Global(u64),
    /// Any number of them, by an address in their module.
    Globals(u64),
    /// By its distance below the thread pointer, or 0 for any.
    ThreadLocal(u64),
    ThreadRecord,
    Epoll,
    Mapping,
    Stack {
        is_main: bool,
    },
    Register,
    Unreadable,
    Changed,
}

pub struct Roots {
    /// Each with the end of its edges.
    runs: Vec<(Root, u64)>,
    edges: Packed,
    /// The granules that an edge already leads to.
    seen: Bits,
}

/// What the roots are taken from.
pub struct Sources<'a> {
    pub memory: &'a Memory<'a>,
    pub modules: &'a Modules,
    pub layout: &'a Layout,
    pub stacks: &'a Stacks,
    pub threads: &'a [Thread],
    pub kernel_words: &'a [u64],
}

impl Roots {
    pub fn new(space: &Space) -> Result<Self> {
        Ok(Self {
            runs: Vec::new(),
            edges: Packed::new(2 * space.granules, 0)?,
            seen: Bits::new(space.granules),
        })
    }

    #[inline]
    pub fn add(&mut self, edge: Edge, root: impl FnOnce() -> Root) {
        if self.seen.has(edge.granule()) {
            return;
        }
        if !edge.is_tagged() {
            self.seen.set(edge.granule());
        }
        self.edges.push(edge.0);
        let root = root();
        match self.runs.last_mut() {
            Some((last, end)) if *last == root => *end += 1,
            _ => self.runs.push((root, self.edges.len())),
        }
    }

    pub fn add_span(
        &mut self,
        space: &Space,
        window: &mut Window,
        span: Span,
        mut root_at: impl FnMut(u64) -> Root,
    ) {
        window.for_each_piece(span.start / 8 * 8..span.end, |start, bytes| {
            space.for_each_pointer(bytes, |offset, edge| {
                self.add(edge, || root_at(start + offset))
            });
        });
    }

    pub fn add_all(&mut self, space: &Space, sources: &Sources, symbols: &mut Symbols) {
        let Sources {
            memory,
            modules,
            stacks,
            ..
        } = sources;
        let rest = memory.written.without(&sources.layout.spans());
        let rest = rest.without(&stacks.dead);
        let window = &mut Window::new(memory.reader, &rest);

        let mut room = MOST_HOLDERS;
        for segment in modules.segments() {
            self.add_globals(space, window, segment, symbols, &mut room);
        }
        for span in &stacks.thread_locals {
            self.add_span(space, window, span.clone(), |address| {
                let distance = span.end - address;
                Root::ThreadLocal(if distance <= MOST_HOLDERS as u64 {
                    distance
                } else {
                    0
                })
            });
        }
        for span in &stacks.records {
            self.add_span(space, window, span.clone(), |_| Root::ThreadRecord);
        }
        self.add_words(space, sources.kernel_words, Root::Epoll);

        let globals = modules.spans();
        let named = globals.iter().chain(stacks.all().map(|it| it.0));
        let named = named.chain(stacks.thread_locals.iter().chain(&stacks.records).cloned());
        for span in rest.without(&Spans::from_iter(named)).iter() {
            self.add_span(space, window, span, |_| Root::Mapping);
        }
        for (span, is_main) in stacks.all() {
            self.add_span(space, window, span, |_| Root::Stack { is_main });
        }
        for registers in sources
            .threads
            .iter()
            .filter_map(|it| it.registers.as_ref())
        {
            self.add_words(space, registers, Root::Register);
        }
    }

    /// A variable is one holder. Without symbols each word is, while there is `room`.
    fn add_globals(
        &mut self,
        space: &Space,
        window: &mut Window,
        (span, module): (Span, &Loaded),
        symbols: &mut Symbols,
        room: &mut usize,
    ) {
        let mut variable = 0..0;
        self.add_span(space, window, span, |address| {
            if !variable.contains(&address) {
                let place = module.place(address);
                variable = match symbols.variable_end(&place) {
                    Some(end) => address..address.saturating_add(end - place.address),
                    None if *room == 0 => return Root::Globals(module.start),
                    None => {
                        *room -= 1;
                        address..address + 1
                    }
                };
            }
            Root::Global(variable.start)
        });
    }

    fn add_words(&mut self, space: &Space, words: &[u64], root: Root) {
        for edge in words.iter().filter_map(|&word| space.edge(word)) {
            self.add(edge, || root);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Root, impl Iterator<Item = Edge>)> {
        let mut start = 0;
        self.runs.iter().map(move |&(root, end)| {
            let indexes = std::mem::replace(&mut start, end)..end;
            (root, indexes.map(|index| Edge(self.edges.get(index))))
        })
    }
}
