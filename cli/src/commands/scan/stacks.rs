//! The threads' stacks, and which parts of them can hold a pointer that still counts.

use super::glibc::{ControlBlock, Layout};
use super::modules::Modules;
use super::spans::{Span, Spans};
use super::target::{ADDRESS_END, Facts, Memory, Thread};

#[derive(Default)]
pub struct Stacks {
    pub main: Option<Span>,
    pub running: Vec<Span>,
    /// Of threads that were never joined, and those that glibc keeps for the next thread.
    pub ended: Vec<Span>,
    /// What lies below a stack pointer, or was an ended thread's.
    pub dead: Spans,
    /// Each ends at its thread's pointer.
    pub thread_locals: Vec<Span>,
    pub records: Vec<Span>,
}

impl Stacks {
    pub fn new(
        memory: &Memory,
        modules: &Modules,
        layout: &Layout,
        facts: &Facts,
        threads: &[Thread],
    ) -> Self {
        let mut starts = Vec::from_iter(threads.iter().filter_map(|it| it.stack_start));
        starts.sort_unstable();
        let start_in = |stack: &Span| {
            let start = starts.get(starts.partition_point(|&start| start < stack.start));
            start.copied().filter(|start| stack.contains(start))
        };
        let mut stacks = Self {
            main: memory
                .region_at(facts.in_main_stack)
                .map(|it| it.span.clone()),
            ..Self::default()
        };
        let mut dead = Vec::from_iter(
            stacks
                .main
                .iter()
                .filter_map(|it| Some(it.start..start_in(it)?)),
        );

        // The survey does not look for those in the heap, where a static program has its first.
        let pointers = threads.iter().filter_map(|it| it.thread_pointer);
        let pointers = pointers.filter(|&it| it % 16 == 0 && it < ADDRESS_END && it > 0);
        let known = Vec::from_iter(pointers.map(ControlBlock::at));
        let mut blocks = Vec::from_iter(layout.control_blocks.iter().chain(&known));
        blocks.sort_by_key(|it| it.address);
        blocks.dedup_by_key(|it| it.address);

        let (tls_bytes, mut floor) = (modules.tls_bytes(), 0);
        for block in blocks {
            let below = std::mem::replace(&mut floor, block.address);
            let mut lowest = block.address.saturating_sub(tls_bytes).max(below);
            stacks.records.push(block.span());
            if let Some(stack) = block.stack() {
                let start = start_in(&stack);
                if block.has_ended && start.is_none() {
                    dead.push(stack.start..block.address);
                    stacks.ended.push(stack);
                    continue;
                }
                let start = start.unwrap_or(stack.start);
                dead.push(stack.start..start);
                lowest = lowest.max(start / 8 * 8);
                stacks.running.push(stack);
            }
            stacks.thread_locals.push(lowest..block.address);
        }
        stacks.dead = Spans::from_iter(dead.into_iter().map(|it| it.start / 8 * 8..it.end / 8 * 8));
        stacks
    }

    /// Those of running threads, each with whether it is the main thread's.
    pub fn all(&self) -> impl Iterator<Item = (Span, bool)> {
        let main = self.main.iter().map(|it| (it.clone(), true));
        main.chain(self.running.iter().map(|it| (it.clone(), false)))
    }
}
