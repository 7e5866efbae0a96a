//! The memory that lies outside the heap, by kind of mapping.

use std::cmp::Reverse;

use serde::Serialize;

use super::heap::{Rest, Sources};
use super::spans::{PAGE, Span, Spans};
use super::target::Backing;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Anonymous,
    Sbrk,
    Stacks,
    EndedStacks,
    Globals,
    Code,
    Files,
    Shared,
    UnreadableHeap,
}

#[derive(Serialize)]
pub struct Part {
    pub kind: Kind,
    pub bytes: u64,
    /// Of stacks or mappings.
    pub count: u64,
}

/// `heap` is all that is the allocator's, of which `rest` names the parts that hold no chunks.
pub fn split(sources: &Sources, heap: &Spans, rest: &Rest, is_core: bool) -> Vec<Part> {
    let Sources {
        memory,
        modules,
        stacks,
        ..
    } = sources;
    let mut parts = Vec::new();
    // Takes its share out of the pages that are left.
    let mut claim = |kind: Kind, left: &mut Spans, spans: Vec<Span>| {
        let count = spans
            .iter()
            .filter(|&it| left.within(it.clone()).next().is_some());
        let count = count.count() as u64;
        let spans = Spans::from_iter(spans);
        let bytes = spans.iter().map(|span| left.bytes_within(span)).sum();
        *left = left.without(&spans);
        parts.extend((bytes > 0).then_some(Part { kind, bytes, count }));
    };
    let left = &mut memory.touched.clone();
    if is_core {
        // Which of their pages it holds says nothing of which took memory.
        let files = memory
            .regions
            .iter()
            .filter(|it| !it.is_writable && matches!(it.backing, Backing::File { .. }));
        *left = left.without(&files.map(|it| it.span.clone()).collect());
    }
    claim(Kind::Sbrk, left, rest.foreign.iter().collect());
    claim(Kind::UnreadableHeap, left, rest.unreadable.iter().collect());
    *left = left.without(heap);

    let in_pages = |span: Span| span.start..span.end.next_multiple_of(PAGE);
    claim(
        Kind::Stacks,
        left,
        stacks.all().map(|it| in_pages(it.0)).collect(),
    );
    claim(
        Kind::EndedStacks,
        left,
        stacks.ended.iter().cloned().map(in_pages).collect(),
    );
    let images = modules.spans();
    let in_modules = |is_writable: bool| {
        let regions = memory
            .regions
            .iter()
            .filter(|it| it.is_writable == is_writable);
        regions
            .flat_map(|it| images.within(it.span.clone()))
            .collect()
    };
    claim(Kind::Globals, left, in_modules(true));
    claim(Kind::Code, left, in_modules(false));
    for kind in [Kind::Anonymous, Kind::Shared, Kind::Files] {
        let regions = memory.regions.iter().filter(|region| {
            kind == match region.backing {
                Backing::Anonymous => Kind::Anonymous,
                Backing::Shared => Kind::Shared,
                Backing::File { .. } => Kind::Files,
            }
        });
        claim(kind, left, regions.map(|it| it.span.clone()).collect());
    }
    parts.sort_by_key(|part| Reverse(part.bytes));
    parts
}
