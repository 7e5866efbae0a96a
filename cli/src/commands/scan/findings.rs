//! The steps of a scan, and what they find.

use anyhow::Result;

use super::glibc::Layout;
use super::heap::{Heap, Rest, Snapshot, Sources};
use super::modules::Modules;
use super::outside::{self, Part};
use super::spans::Spans;
use super::stacks::Stacks;
use super::target::{Memory, Target};
use crate::trace::Symbols;

/// Why no blocks could be told apart.
#[derive(Clone, Copy, PartialEq)]
pub enum Obstacle {
    NoArena,
    Unused,
    Damaged,
}

pub struct Findings {
    pub modules: Modules,
    /// The file whose `malloc` takes the place of glibc's.
    pub allocator: Option<String>,
    pub heap: Result<Heap, Obstacle>,
    pub outside: Vec<Part>,
    /// Whether the process ran while it was read.
    pub was_busy: bool,
    /// How many threads' registers are not known.
    pub unread_threads: u64,
    /// How many threads' stacks a core lacks.
    pub missing_stacks: u64,
}

impl Findings {
    pub fn of(target: &mut dyn Target, symbols: &mut Symbols) -> Result<Self> {
        let modules = Modules::find(target)?;
        // This loads every module's symbols, which a stopped process should not wait for.
        let allocator = modules.other_allocator(symbols);
        let mut threads = target.threads()?;
        let unread_threads = threads.iter().filter(|it| it.registers.is_none()).count() as u64;
        let (facts, memory) = (target.facts(), &target.memory()?);
        let pointers = threads.iter().filter_map(|it| it.thread_pointer);
        let is_missing =
            |&at: &u64| facts.is_core && at != 0 && memory.touched.around(at).is_none();
        let missing_stacks = pointers.filter(is_missing).count() as u64;
        let layout = &Layout::survey(memory, &modules, facts.may_run);
        let sources = &Sources {
            memory,
            modules: &modules,
            layout,
            stacks: &Stacks::new(memory, &modules, layout, facts, &threads),
            threads: &threads,
            kernel_words: &target.kernel_words(),
        };
        let mut snapshot = if layout.arenas.is_empty() {
            Err(Obstacle::NoArena)
        } else if layout.areas.is_empty() {
            Err(Obstacle::Unused)
        } else {
            Ok(Snapshot::take(sources, symbols)?)
        };

        let (heap, mut whole) = (layout.spans(), Rest::default());
        let is_damaged =
            |it: &Snapshot| bytes_in(memory, &it.rest.unreadable) > bytes_in(memory, &heap) / 2;
        if snapshot.as_ref().is_ok_and(is_damaged) {
            (snapshot, whole.unreadable) = (Err(Obstacle::Damaged), heap.clone());
        }
        let rest = snapshot.as_ref().map_or(&whole, |it| &it.rest);
        let outside = outside::split(sources, &heap, rest, facts.is_core);

        let changed = target.threads_if_changed();
        let was_busy = changed.is_some();
        if let (Some(changed), Ok(snapshot)) = (changed, &mut snapshot) {
            // A thread that runs does not show its stack pointer, so the earlier ones count too.
            threads.extend(changed);
            snapshot.catch_up(target, &modules, &threads, symbols)?;
        }
        target.release()?;
        Ok(Self {
            heap: snapshot.map(Snapshot::mark),
            modules,
            allocator,
            outside,
            was_busy,
            unread_threads,
            missing_stacks,
        })
    }
}

fn bytes_in(memory: &Memory, spans: &Spans) -> u64 {
    spans
        .iter()
        .map(|span| memory.touched.bytes_within(span))
        .sum()
}
