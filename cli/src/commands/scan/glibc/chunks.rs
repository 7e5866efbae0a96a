//! Walks the chunks of an area. Each starts with two words: the size of the one before if that is
//! free, and its own size with three flags. The program's block follows, and reaches over the first
//! word of the next chunk.

use crate::commands::scan::spans::{PAGE, Span, WORD};
use crate::commands::scan::target::{ADDRESS_END, Reader};
use crate::commands::scan::window::Window;

/// Also the alignment of chunks, and the size of the fence posts that end a piece of heap.
pub const HEADER: u64 = 16;
pub const SMALLEST: u64 = 32;

const PREVIOUS_IN_USE: u64 = 1;
const MAPPED: u64 = 2;
const OF_THREADS: u64 = 4;

/// So many sound chunks in a row show where the heap goes on after what is no chunk.
const CONVINCING: usize = 8;
/// How often that search may look far ahead in one area, at a system call each time.
const FAR_LOOKS: u32 = 1 << 16;

#[derive(Clone, Copy, PartialEq)]
pub enum AreaKind {
    Main,
    Thread,
    /// One block with a mapping of its own.
    Mapped,
}

#[derive(Clone)]
pub struct Area {
    pub kind: AreaKind,
    pub span: Span,
    pub first: u64,
    /// Where the chunks end, and the room that has yet to be divided begins.
    pub top: u64,
    /// Where its arena keeps `top`, if that lies here.
    pub top_field: Option<u64>,
    pub may_grow: bool,
    /// How far it is followed if it grows.
    pub limit: u64,
}

impl Area {
    pub fn new(kind: AreaKind, span: Span) -> Self {
        Self {
            kind,
            first: span.start,
            top: span.end,
            top_field: None,
            may_grow: false,
            limit: span.end,
            span,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    /// As the heap sees it, which includes what is in thread caches and fast bins.
    InUse,
    Free,
    /// What the program took with `sbrk` itself.
    Foreign,
    /// Damaged, or changed while it was read.
    Unreadable,
}

pub struct Chunk {
    pub span: Span,
    pub state: State,
    /// Where the program's block ends.
    end: u64,
}

impl Chunk {
    fn new(span: Span, state: State) -> Self {
        let end = span.end;
        Self { span, state, end }
    }

    pub fn block(&self) -> Span {
        self.span.start + HEADER..self.end
    }
}

pub fn size_in(header: u64) -> u64 {
    header & !7
}

/// The length of the mapping that starts with these two words, if it holds a chunk. Newer versions
/// leave a header's worth out of the size, and flag huge pages in the first word.
pub fn mapped_size(first: u64, header: u64) -> Option<u64> {
    let size = size_in(header);
    let is_sound = first <= 1 && header & 7 == MAPPED && (SMALLEST..ADDRESS_END).contains(&size);
    (is_sound && [0, PAGE - HEADER].contains(&(size % PAGE))).then(|| size.next_multiple_of(PAGE))
}

pub fn may_start_area(header: u64) -> bool {
    header % HEADER == PREVIOUS_IN_USE && size_in(header) >= SMALLEST
}

/// The chunk at `at`, if it is sound and ends by `top`.
#[inline]
fn chunk_at(window: &Window, kind: AreaKind, at: u64, top: u64) -> Option<Chunk> {
    let header = window.word(at + WORD);
    let size = size_in(header);
    if header & (MAPPED | WORD) != 0 || size < SMALLEST || size > top - at {
        return None;
    }
    let next = at + size;
    let state = if window.word(next + WORD) & PREVIOUS_IN_USE != 0 {
        ((header & OF_THREADS != 0) == (kind == AreaKind::Thread)).then_some(State::InUse)
    } else {
        (window.word(next) == size && header & PREVIOUS_IN_USE != 0).then_some(State::Free)
    };
    Some(Chunk {
        span: at..next,
        state: state?,
        end: next + WORD,
    })
}

#[inline]
fn approach(window: &mut Window, at: u64, end: u64) {
    if !window.holds(&(at..at + HEADER)) {
        window.load(at, end);
    }
}

fn is_fence(window: &Window, at: u64) -> bool {
    size_in(window.word(at + WORD)) == HEADER
}

/// The end of a mapped piece of the main arena: its chunks lead to the top, to a fence, or at least
/// a convincing way.
pub fn end_of_piece(window: &mut Window, room: Span, top: u64) -> Option<u64> {
    let (mut at, mut count) = (room.start, 0);
    while let Some(chunk) = chunk_at(window, AreaKind::Main, at, room.end).filter(|_| at != top) {
        (at, count) = (chunk.span.end, count + 1);
        approach(window, at, room.end);
    }
    let end = match at == top {
        true => at.saturating_add(size_in(window.word(at + WORD))),
        false => at + HEADER,
    };
    let is_piece = at == top || is_fence(window, at) || count >= CONVINCING;
    is_piece.then(|| end.clamp(room.start + 1, room.end).next_multiple_of(PAGE))
}

/// Visits chunks that cover `area.first..area.span.end`, or more if the area has grown.
#[inline]
pub fn walk(
    reader: &dyn Reader,
    window: &mut Window,
    area: &Area,
    mut visit: impl FnMut(&Chunk, &mut Window),
) {
    let (mut at, mut top) = (area.first, area.top);
    let (mut field, mut far_looks) = (area.top_field.filter(|_| area.may_grow), FAR_LOOKS);
    loop {
        if at >= top {
            let now = field.take().map(|field| reader.word(field));
            match now.filter(|&now| now > at && now % HEADER == 0) {
                Some(now) => top = now.min(area.limit - HEADER).max(at),
                None => break,
            }
            window.load(at, area.limit);
            continue;
        }
        approach(window, at, area.limit);
        let chunk = match area.kind {
            AreaKind::Mapped => Some(Chunk::new(area.span.clone(), State::InUse)),
            kind => chunk_at(window, kind, at, top),
        };
        let chunk = match chunk {
            Some(chunk) => chunk,
            None if ends_here(window, area, at, top) => break,
            None => {
                let is_foreign = at == area.first || is_fence(window, at);
                let state = match area.kind == AreaKind::Main && is_foreign {
                    true => State::Foreign,
                    false => State::Unreadable,
                };
                let next = next_chunk(window, area.kind, at + HEADER..top, &mut far_looks);
                Chunk::new(at..next, state)
            }
        };
        visit(&chunk, window);
        at = chunk.span.end;
    }
    if at < area.span.end {
        visit(&Chunk::new(at..area.span.end, State::Free), window);
    }
}

/// Whether only fence posts are left, or a top that has moved since the survey.
fn ends_here(window: &Window, area: &Area, at: u64, top: u64) -> bool {
    let end = at.saturating_add(size_in(window.word(at + WORD)));
    let has_moved = end > top && (end.is_multiple_of(PAGE) || at >= area.top);
    area.span.end.saturating_sub(at) <= 3 * HEADER || area.may_grow && has_moved
}

/// Where in `rest` sound chunks begin again, or else its end.
#[cold]
fn next_chunk(window: &mut Window, kind: AreaKind, mut rest: Span, far_looks: &mut u32) -> u64 {
    let top = rest.end;
    let mut is_convincing = |window: &Window, mut at: u64| {
        for _ in 0..CONVINCING {
            let size = size_in(window.word(at + WORD));
            if size >= SMALLEST && size <= top - at && !window.holds(&(at..at + size + HEADER)) {
                let Some(left) = far_looks.checked_sub(1) else {
                    return false;
                };
                *far_looks = left;
            }
            let Some(chunk) = chunk_at(window, kind, at, top) else {
                return false;
            };
            at = chunk.span.end;
            if at == top || is_fence(window, at) && is_fence(window, at + HEADER) {
                break;
            }
        }
        true
    };
    while !rest.is_empty() {
        if !window.holds(&(rest.start..rest.start + HEADER)) {
            rest.start = window.first_readable(rest.clone()).unwrap_or(top);
            window.load(rest.start, top + HEADER);
        }
        if rest.start < top && is_convincing(window, rest.start) {
            return rest.start;
        }
        rest.start += HEADER;
    }
    top
}
