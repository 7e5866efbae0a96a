//! Tells the heap's blocks apart: reachable, unreachable or free.
//!
//! `reading` turns the heap into a `graph` over a `space`, and the `marker` follows that from the `roots`.
//! The heap is read once and in order, since reading each block on demand would cost a system call for each.

mod graph;
mod marker;
mod reading;
mod roots;
mod space;
mod tables;

use anyhow::Result;

use super::glibc::{Layout, environment, free_lists};
use super::modules::Modules;
use super::stacks::Stacks;
use super::target::{Target, Thread};
use super::window::Window;
use crate::trace::Symbols;
use graph::{Flag, Graph};
use marker::Marker;
pub use marker::{Group, Holder, Kind};
pub use reading::Rest;
use roots::Roots;
pub use roots::{Root, Sources};
use space::{Edge, Space};
use tables::Bits;

/// All that is needed of the process, which may go on once this is taken.
pub struct Snapshot {
    graph: Graph,
    roots: Roots,
    pub rest: Rest,
    old_environment: Option<Edge>,
    has_broken_lists: bool,
    /// The blocks that a second reading found again.
    remaining: Option<Bits>,
}

#[derive(Default)]
pub struct Heap {
    pub groups: Vec<Group>,
    pub labels: Vec<u64>,
    pub free_bytes: u64,
    /// The most that hangs on a few lost blocks.
    pub largest_loss: u64,
}

impl Snapshot {
    pub fn take(sources: &Sources, symbols: &mut Symbols) -> Result<Self> {
        let Sources {
            memory,
            modules,
            layout,
            ..
        } = sources;
        let readable = layout.readable(memory);
        let mut graph = Graph::new(Space::new(&layout.areas, &readable))?;
        // First, since a root that is read later may point to a block that the walk did not see.
        let mut roots = Roots::new(&graph.space)?;
        roots.add_all(&graph.space, sources, symbols);
        let old_environment =
            environment::old_values(memory, modules).and_then(|it| graph.space.edge(it));
        let rest = reading::read(memory, modules, layout, &readable, &mut graph);
        let thread_locals = sources.stacks.thread_locals.iter().cloned();
        let has_broken_lists = !free_lists::release(memory, layout, thread_locals, &mut graph);

        let window = &mut Window::new(memory.reader, &readable);
        for (spans, root) in [
            (&rest.foreign, Root::Mapping),
            (&rest.unreadable, Root::Unreadable),
        ] {
            for span in spans.iter() {
                roots.add_span(&graph.space, window, span, |_| root);
            }
        }
        Ok(Self {
            graph,
            roots,
            rest,
            old_environment,
            has_broken_lists,
            remaining: None,
        })
    }

    /// For a process that ran meanwhile: a pointer may have moved from what was yet to be read to
    /// what had been. So everything is read again, and whatever either reading reaches is kept.
    pub fn catch_up(
        &mut self,
        target: &dyn Target,
        modules: &Modules,
        threads: &[Thread],
        symbols: &mut Symbols,
    ) -> Result<()> {
        let memory = &target.memory()?;
        let layout = &Layout::survey(memory, modules, true);
        let sources = Sources {
            memory,
            modules,
            layout,
            stacks: &Stacks::new(memory, modules, layout, target.facts(), threads),
            threads,
            kernel_words: &target.kernel_words(),
        };
        let (graph, roots) = (&self.graph, &mut self.roots);
        roots.add_all(&graph.space, &sources, symbols);
        let add = |edge| roots.add(edge, || Root::Changed);
        self.remaining = Some(reading::find_changes(memory, layout, graph, add));
        roots.add_all(&graph.space, &sources, symbols);
        Ok(())
    }

    pub fn mark(self) -> Heap {
        let mut marker = Marker::new(self.graph);
        marker.mark_from(Holder::OldEnvironment, self.old_environment.into_iter());
        for (root, edges) in self.roots.iter() {
            marker.mark_from(Holder::Root(root), edges);
        }
        drop(self.roots);
        marker.mark_distant();
        if self.has_broken_lists || self.remaining.is_some() {
            marker.for_each_unmarked(|Marker { graph, .. }, block| {
                if self.has_broken_lists && graph.linked(block).is_some() {
                    graph.release(block);
                } else if self
                    .remaining
                    .as_ref()
                    .is_some_and(|it| !it.has(block.start))
                {
                    graph.set(Flag::Unused, block.start);
                }
            });
        }
        drop(self.remaining);
        marker.mark_lost();
        Heap {
            groups: marker.groups,
            labels: self.rest.labels,
            free_bytes: self.rest.free_bytes + marker.graph.released_bytes,
            largest_loss: marker.largest_loss,
        }
    }
}
