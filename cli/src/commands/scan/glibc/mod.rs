//! What glibc's `malloc` and threads leave in memory, from 2.17 on. No version is asked for and no
//! symbol is needed: each structure is known by what must hold of it.

mod arena;
pub mod chunks;
pub mod environment;
pub mod free_lists;
mod threads;

use super::modules::Modules;
use super::spans::{PAGE, Span, Spans, WORD};
use super::target::{ADDRESS_END, Memory};
use super::window::Window;
use arena::Arena;
use chunks::{Area, AreaKind, HEADER};
pub use threads::ControlBlock;

/// A thread arena's heaps start at multiples of 64 MiB, or of 8 MiB with huge pages.
const HEAP_ALIGNMENT: u64 = 8 << 20;
const LARGEST_HEAP: u64 = 64 << 20;
/// The room that an area is given to grow in while it is read, besides a sixteenth of its size.
const GROWTH_ROOM: u64 = 4 << 20;

/// Where glibc keeps what.
#[derive(Default)]
pub struct Layout {
    /// The main one first. There is none if it was not found.
    pub arenas: Vec<Arena>,
    /// In order, and none overlaps another.
    pub areas: Vec<Area>,
    /// In order.
    pub control_blocks: Vec<ControlBlock>,
}

impl Layout {
    pub fn survey(memory: &Memory, modules: &Modules, may_grow: bool) -> Self {
        let anonymous = memory.anonymous().without(&modules.spans());
        let mut layout = Self {
            arenas: Vec::from_iter(Arena::find_main(memory)),
            ..Self::default()
        };
        let main = layout.arenas.first().filter(|it| it.is_contiguous(memory));
        let main = main.and_then(|arena| main_area(memory, arena, &anonymous, may_grow));
        let mut window = memory.window();
        for run in anonymous.iter() {
            let mut rest = run.clone();
            if let Some(main) = main.clone().filter(|it| it.span.start == run.start) {
                rest.start = main.span.end;
                layout.areas.push(main);
            }
            let mut floor = rest.start;
            while let Some(page) = window.first_readable(rest.clone()) {
                if !window.holds(&(page..page + PAGE)) {
                    window.load(page, rest.end);
                }
                rest.start = page + PAGE;
                if let Some(area) = layout.area_at(memory, &mut window, page..rest.end) {
                    (rest.start, floor) = (area.span.end, area.span.end);
                    layout.areas.push(area);
                } else if let Some(block) = ControlBlock::find(&window, page, floor) {
                    floor = block.span().end;
                    layout.control_blocks.push(block);
                }
            }
        }
        if may_grow {
            layout.leave_room_to_grow(memory);
        }
        layout
    }

    /// The area that starts where `room` does, if one does.
    fn area_at(&mut self, memory: &Memory, window: &mut Window, room: Span) -> Option<Area> {
        let main = *self.arenas.first()?;
        let [first, second, size] = [0, 1, 2].map(|index| window.word(room.start + index * WORD));
        if let Some(size) = chunks::mapped_size(first, second) {
            let span = room.start..room.start + size;
            return (span.end <= room.end).then(|| Area::new(AreaKind::Mapped, span));
        }
        if room.start.is_multiple_of(HEAP_ALIGNMENT)
            && let Some(arena) = Arena::of_threads(memory, first)
            && (PAGE..=LARGEST_HEAP).contains(&size)
            && size % PAGE == 0
        {
            // In this order, the top of a heap that grows lies inside it.
            let top = arena.top(memory);
            let size = memory.word(room.start + 2 * WORD).clamp(size, LARGEST_HEAP) / PAGE * PAGE;
            let mut area = Area::new(
                AreaKind::Thread,
                room.start..room.end.min(room.start + size),
            );
            area.first += first % HEAP_ALIGNMENT;
            if area.span.contains(&first) {
                area.first = arena.span().end.next_multiple_of(HEADER);
                self.arenas.push(arena);
            }
            return Some(area.with_top(top, &arena));
        }
        // Where `brk` fails, the main arena maps its pieces.
        if first == 0 && chunks::may_start_area(second) && !main.is_contiguous(memory) {
            let top = main.top(memory);
            let end = chunks::end_of_piece(window, room.clone(), top)?;
            return Some(Area::new(AreaKind::Main, room.start..end).with_top(top, &main));
        }
        None
    }

    /// The newest blocks are often the only way to older ones, as in a list.
    fn leave_room_to_grow(&mut self, memory: &Memory) {
        for area in self.areas.iter_mut().filter(|it| it.top_field.is_some()) {
            let Span { start, end } = area.span;
            let next = memory.regions.partition_point(|it| it.span.end <= end);
            let mut later = memory.regions[next..].iter();
            let taken = later
                .find(|it| it.is_writable)
                .map_or(ADDRESS_END, |it| it.span.start);
            let wanted = (end + GROWTH_ROOM + (end - start) / 16).next_multiple_of(PAGE);
            area.limit = wanted.min(taken).max(end);
            area.may_grow = true;
        }
        for index in 1..self.areas.len() {
            let next = self.areas[index].span.start;
            let area = &mut self.areas[index - 1];
            area.limit = area.limit.min(next);
        }
    }

    /// All that is the allocator's.
    pub fn spans(&self) -> Spans {
        let areas = self.areas.iter().map(|it| it.span.clone());
        areas.chain(self.arenas.first().map(Arena::span)).collect()
    }

    /// What may be read of the areas.
    pub fn readable(&self, memory: &Memory) -> Spans {
        let areas = self.areas.iter();
        let touched = areas.flat_map(|it| memory.touched.within(it.span.clone()));
        // The top may have moved on since the pages were listed.
        let growing = self.areas.iter().filter(|it| it.may_grow).map(|area| {
            let below = memory.touched.within(area.span.start..area.top + HEADER);
            below
                .last()
                .map_or(area.span.start, |it| it.end / PAGE * PAGE)..area.limit
        });
        touched.chain(growing).collect()
    }
}

/// What `brk` gave, which may be several mappings. It ends with the arena's top, which may have
/// outgrown them since they were listed.
fn main_area(memory: &Memory, arena: &Arena, anonymous: &Spans, may_grow: bool) -> Option<Area> {
    let top = arena.top(memory);
    let outgrown = || {
        let run = anonymous.within(0..top).last()?;
        let next = memory.regions.iter().find(|it| it.span.end > run.end)?;
        (may_grow && top < next.span.start).then(|| run.start..(top + 1).next_multiple_of(PAGE))
    };
    let run = anonymous.around(top).or_else(outgrown)?;
    let end = top.saturating_add(chunks::size_in(memory.word(top + WORD)));
    let is_sound = end > top && end <= run.end && end.is_multiple_of(PAGE);
    let span = run.start..if is_sound { end } else { run.end };
    Some(Area::new(AreaKind::Main, span).with_top(top, arena))
}
