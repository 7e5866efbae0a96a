//! Pages of the heap that are not scanned in place: those that the program has protected, remapped
//! or never touched.
//!
//! The marker steps round them. What may still be stored in an altered page is scanned as a root
//! instead, with the care that foreign memory gets.

use super::skip::SkipCause;
use crate::base::{Extent, MIB, Stopped};
use crate::heap::unstopped::small_space;
use crate::heap::{self, Coverage, altered, large};
use crate::mark::Marker;
use crate::os::maps::{Backing, Mapping};
use crate::os::pages::{self, PageMap, Pages, Runs};
use crate::os::{Errno, PAGE, Table, confinement, memory, process};

/// Below this, reading untouched pages is cheaper than asking which they are.
const WORTH_ASKING: usize = 64 * MIB;

fn is_plain(mapping: &Mapping) -> bool {
    mapping.backing == Backing::Unknown
        || (mapping.backing == Backing::Anonymous
            && mapping.allows(libc::PROT_READ | libc::PROT_WRITE))
}

/// Probing does not tell protections, so there every altered object goes unscanned.
fn is_probed(mappings: &[Mapping]) -> bool {
    mappings
        .first()
        .is_some_and(|mapping| mapping.backing == Backing::Unknown)
}

fn altered_objects(stopped: &Stopped) -> impl Iterator<Item = Extent> {
    heap::large_objects(stopped)
        .filter(|object| object.is_altered())
        .map(|object| object.extent)
}

/// Fills `unscanned`, and `altered` with those of its parts among the small objects that are not
/// merely untouched or `file_backed`.
pub fn find(
    stopped: &Stopped,
    mappings: &[Mapping],
    page_map: Option<&PageMap>,
    file_backed: &[Extent],
    unscanned: &mut Table<Extent>,
    altered: &mut Table<Extent>,
) -> Result<(), SkipCause> {
    unscanned.clear();
    let mut gaps = Gaps::new(heap::extent(), unscanned);
    mappings
        .iter()
        .filter(|mapping| is_plain(mapping))
        .for_each(|mapping| gaps.cover(mapping.extent));
    gaps.finish()?;
    let gaps = unscanned.iter().flat_map(|gap| gap.without(file_backed));
    gaps.for_each(altered::note_large_objects);

    if is_probed(mappings) {
        altered_objects(stopped).try_for_each(|object| unscanned.push(object))?;
    }
    match page_map.filter(|_| !is_probed(mappings)) {
        Some(page_map) if altered::any_guards() => add_guards(page_map, unscanned)?,
        None if altered::any_in_small_space() && (is_probed(mappings) || altered::any_guards()) => {
            return Err(SkipCause::AlteredHeap);
        }
        _ => {}
    }
    altered.clear();
    let among_small = unscanned.iter().map(|part| part.intersect(small_space()));
    among_small
        .filter(|part| !part.is_empty())
        .flat_map(|part| part.without(file_backed))
        .try_for_each(|part| altered.push(part))?;
    unscanned.extend_from_slice(file_backed)?;
    unscanned.sort_and_join();
    Ok(())
}

/// Adds them to what [`find`] has found, where they may be many.
pub fn add_untouched_pages(
    stopped: &Stopped,
    mappings: &[Mapping],
    page_map: Option<&PageMap>,
    unscanned: &mut Table<Extent>,
) -> Result<(), SkipCause> {
    if altered::any_guards() || large::extent().len() >= WORTH_ASKING {
        add_untouched(large::extent(), mappings, page_map, unscanned)?;
    }
    let long_slots =
        heap::sparse_objects(stopped, Coverage::Partial).take_while(|object| !object.is_large());
    if long_slots.map(|slot| slot.extent.len()).sum::<usize>() >= WORTH_ASKING / 4 {
        add_untouched(small_space(), mappings, page_map, unscanned)?;
    }
    unscanned.sort_and_join();
    Ok(())
}

fn add_guards(page_map: &PageMap, unscanned: &mut Table<Extent>) -> Result<(), Errno> {
    let mut room = Ok(());
    let mut guards = Runs::new(|guard| room = room.and(unscanned.push(guard)));
    page_map.for_each_run(heap::extent(), Pages::Absent, |run| {
        let unreadable = run.pieces(PAGE).filter(|it| !memory::is_readable(it.start));
        unreadable.for_each(|page| guards.add(page));
    })?;
    drop(guards);
    room
}

fn add_untouched(
    space: Extent,
    mappings: &[Mapping],
    page_map: Option<&PageMap>,
    unscanned: &mut Table<Extent>,
) -> Result<(), SkipCause> {
    let parts = || {
        mappings
            .iter()
            .map(|it| (it, it.extent.intersect(space)))
            .filter(|it| !it.1.is_empty())
    };
    let may_be_swapped = |mapping: &Mapping| {
        mapping
            .usage
            .map_or_else(process::swap_is_in_use, |usage| usage.swapped)
    };
    let is_blind = || !confinement::may_ask_residency() || parts().any(|it| may_be_swapped(it.0));
    if page_map.is_none() && is_blind() {
        return if altered::any_guards() {
            Err(SkipCause::Swap)
        } else {
            Ok(())
        };
    }
    let mut gaps = Gaps::new(space, unscanned);
    parts().try_for_each(|it| pages::for_each_own_run(page_map, it.1, |run| gaps.cover(run)))?;
    Ok(gaps.finish()?)
}

/// Lists what is left of a range that is covered in address order.
struct Gaps<'a> {
    rest: Extent,
    into: &'a mut Table<Extent>,
    room: Result<(), Errno>,
}

impl<'a> Gaps<'a> {
    fn new(whole: Extent, into: &'a mut Table<Extent>) -> Self {
        Self {
            rest: whole,
            into,
            room: Ok(()),
        }
    }

    fn cover(&mut self, extent: Extent) {
        let gap = Extent::between(self.rest.start, extent.start.min(self.rest.end));
        if !gap.is_empty() {
            self.room = self.room.and(self.into.push(gap));
        }
        self.rest.start = self.rest.start.max(extent.end);
    }

    fn finish(mut self) -> Result<(), Errno> {
        self.cover(Extent::new(self.rest.end, 0));
        self.room
    }
}

/// Small objects that touch an altered page are never reclaimed: their slots could not be reused.
pub fn keep_neighbours(_: &Stopped, altered: &[Extent], marker: &mut dyn Marker) {
    for &part in altered {
        heap::objects_in(part).for_each(|object| marker.keep(object));
    }
}

/// Visits the unscanned parts of plain mappings, each with its mapping.
pub fn for_each_untouched_part(
    unscanned: &[Extent],
    mappings: &[Mapping],
    mut visit: impl FnMut(&Mapping, Extent) -> Result<(), SkipCause>,
) -> Result<(), SkipCause> {
    for mapping in mappings.iter().filter(|it| is_plain(it)) {
        let first = unscanned.partition_point(|it| it.end <= mapping.extent.start);
        unscanned[first..]
            .iter()
            .take_while(|it| it.start < mapping.extent.end)
            .try_for_each(|it| visit(mapping, it.intersect(mapping.extent)))?;
    }
    Ok(())
}

/// Visits the unscanned parts that may have contents, each with its mapping.
pub fn for_each_altered_part(
    stopped: &Stopped,
    mappings: &[Mapping],
    mut visit: impl FnMut(&Mapping, Extent) -> Result<(), SkipCause>,
) -> Result<(), SkipCause> {
    for mapping in mappings {
        let part = mapping.extent.intersect(heap::extent());
        if part.is_empty() {
            continue;
        }
        if mapping.backing == Backing::Unknown {
            altered_objects(stopped)
                .map(|object| object.intersect(part))
                .filter(|object| !object.is_empty())
                .try_for_each(|object| visit(mapping, object))?;
        } else if !is_plain(mapping) {
            visit(mapping, part)?;
        }
    }
    Ok(())
}
