//! Tracking writes to the heap and to large mappings, so that a pause need only look at what has changed.
//!
//! A pause *nominates* mappings, and the marker's thread starts to track them. A range can lose its
//! tracking at any time, by being mapped anew. So each pause asks the kernel, and scans what it will not
//! answer for like any other root.

use super::dense::Dense;
use crate::base::{Extent, KIB, MIB, WORD};
use crate::heap::{self, chunks, state};
use crate::os::maps::{Backing, Mapping};
use crate::os::pages::{self, PageMap, Pages};
use crate::os::writes::WriteTracker;
use crate::os::{Errno, HUGE_PAGE, PAGE, Table, memory};
use crate::roots::touched::{Source, Touched};
use crate::roots::{Roots, SkipCause, sharing};

/// A smaller mapping is scanned in each pause.
const LEAST_MAPPING: usize = 256 * KIB;
/// And a smaller part of one, which is most likely what lives of a stack.
const LEAST_PART: usize = 16 * MIB;
/// The kernel holds up faults and `mmap` while it goes over a range, so it gets one this long.
const PIECE: usize = 16 * MIB;
/// A longer range is a reservation that is mostly without page tables, and quickly passed.
const MOST_PIECES: usize = 4096;
const UNTRACKED: Errno = Errno(libc::EPERM);

pub struct Tracking {
    /// The small space as it was at the start, and its states. Both are dense.
    small: Extent,
    states: Extent,
    /// Parts of the program's mappings.
    tracked: Table<Mapping>,
    nominated: Table<(Mapping, Source)>,
    /// The parts for which the kernel has answered in this pause.
    covered: Table<Extent>,
    /// What was in huge pages, which the first write splits.
    huge: Table<Extent>,
    dense: Dense,
    /// The pages of the program's mappings that were in use as their tracking began.
    pub root_bytes: usize,
}

fn pages_of(mapping: &Mapping) -> Pages {
    if mapping.shared {
        Pages::Mapped
    } else {
        Pages::Private
    }
}

/// A pointer may lie across the edge of a page.
fn with_seams(run: Extent, within: Extent) -> Extent {
    Extent::between(run.start - (WORD - 1), run.end + (WORD - 1)).intersect(within)
}

/// Cut where huge pages are, which must stay whole.
fn pieces(extent: Extent) -> impl Iterator<Item = Extent> {
    let wide = if extent.is_empty() {
        extent
    } else {
        extent.widen_to(PIECE)
    };
    wide.pieces(PIECE).map(move |piece| piece.intersect(extent))
}

fn in_pieces(extent: Extent, take: impl FnMut(Extent) -> Result<(), Errno>) -> Result<(), Errno> {
    let is_vast = extent.len() / PIECE > MOST_PIECES;
    let parts = pieces(extent).take_while(|_| !is_vast);
    parts.chain(is_vast.then_some(extent)).try_for_each(take)
}

impl Tracking {
    pub const fn new() -> Self {
        Self {
            small: Extent::EMPTY,
            states: Extent::EMPTY,
            tracked: Table::new(),
            nominated: Table::new(),
            covered: Table::new(),
            huge: Table::new(),
            dense: Dense::new(),
            root_bytes: 0,
        }
    }

    /// Starts over, for a cycle with the candidates of `heap`.
    pub fn reset(&mut self, heap: Extent) {
        self.small = Extent::between(heap.start, heap::boundary());
        self.states = state::cells_of(self.small).widen_to(PAGE);
        self.tracked.clear();
        self.nominated.clear();
        self.huge.clear();
        self.dense.clear();
        self.root_bytes = 0;
    }

    /// In a pause, visits all that has been written and can be told, and nominates the other large mappings.
    /// Returns how much of those is in use. With `is_first` nothing is tracked yet.
    pub fn survey(
        &mut self,
        roots: &Roots,
        is_first: bool,
        mut visit: impl FnMut(Extent),
    ) -> Result<usize, SkipCause> {
        let touched = Touched::new(roots.pause, roots.page_map.as_ref());
        let page_map = touched.page_map.ok_or(Errno(libc::EACCES))?;
        self.covered.clear();
        self.nominated.clear();
        let mut nominated_bytes = 0;
        for mapping in roots.mappings {
            for (own, pages) in self
                .own_parts()
                .map(|it| (it.0.intersect(mapping.extent), it.1))
            {
                if !own.is_empty() && !is_first {
                    match page_map.check_tracked(own) {
                        Err(UNTRACKED) => page_map.for_each_run(own, Pages::Private, &mut visit)?,
                        Err(error) => return Err(error.into()),
                        Ok(()) => self.dense.take_written(page_map, own, pages, &mut visit)?,
                    }
                }
            }
            let is_dropped = mapping.shared && sharing::may_have_dropped_pages(mapping.extent);
            if !mapping.allows(libc::PROT_READ | libc::PROT_WRITE)
                || !mapping.is_memory()
                || is_dropped
            {
                continue;
            }
            for extent in mapping.extent.without(roots.skipped) {
                if extent.len()
                    < if extent == mapping.extent {
                        LEAST_MAPPING
                    } else {
                        LEAST_PART
                    }
                {
                    continue;
                }
                let part = Mapping {
                    extent: extent.shrink_to(PAGE),
                    ..*mapping
                };
                if self.is_tracked(part.extent)
                    && page_map.check_tracked(part.extent).is_ok()
                    && (self.dense)
                        .take_written(page_map, part.extent, pages_of(&part), |run| {
                            visit(with_seams(run, part.extent))
                        })
                        .is_ok()
                {
                    // The words at its ends are left to the pause, for the pointers that lie across them.
                    self.covered.push(Extent::between(
                        part.extent.start + WORD,
                        part.extent.end - WORD,
                    ))?;
                } else if let source @ (Source::Written | Source::Mapped | Source::Resident) =
                    touched.source(mapping)?
                {
                    self.nominated.push((part, source))?;
                    nominated_bytes += match is_first {
                        true => 0,
                        false => pages::total(|visit| {
                            page_map.for_each_run(part.extent, pages_of(&part), visit)
                        })?,
                    };
                }
            }
        }
        self.covered.push(heap::extent())?;
        self.covered.sort_and_join();
        Ok(nominated_bytes)
    }

    /// The heap and its states, each part with the pages to ask for.
    fn own_parts(&self) -> [(Extent, Pages); 4] {
        let heap = heap::extent();
        let (grown, large) = (
            Extent::between(heap.start, self.small.start),
            Extent::between(self.small.end, heap.end),
        );
        // Once protected, the pages that are on a disk would look like the process's own.
        let slabs = match chunks::any_is_file_backed() {
            true => Pages::Private,
            false => Pages::All,
        };
        [
            (self.states, Pages::All),
            (self.small, slabs),
            (grown, Pages::Private),
            (large, Pages::Private),
        ]
    }

    fn is_tracked(&self, extent: Extent) -> bool {
        let mut end = extent.start;
        // Neighbours that were tracked apart may have become one mapping.
        while let Some(next) = self
            .tracked
            .iter()
            .find(|it| it.extent.contains(end) && end < extent.end)
        {
            end = next.extent.end;
        }
        end >= extent.end
    }

    /// The sorted parts of the roots that the last [`Self::survey`] has answered for.
    pub fn covered(&self) -> &[Extent] {
        &self.covered
    }

    /// Protects `heap` and its states, without a visit to what they hold. What the heap has gained since has
    /// no candidates, so it must go on counting as written.
    pub fn start(
        &mut self,
        heap: Extent,
        tracker: &WriteTracker,
        page_map: &PageMap,
    ) -> Result<(), Errno> {
        let heap = heap.intersect(heap::extent());
        for own in [heap, self.states].into_iter().filter(|it| !it.is_empty()) {
            tracker.add(own)?;
            self.take_first(page_map, own, Pages::Private, true, drop)?;
        }
        self.own_parts()[..2]
            .iter()
            .try_for_each(|&(own, pages)| self.take(page_map, own, pages, drop))
    }

    /// Starts to track what was nominated, and visits what has been written. Other threads run meanwhile.
    pub fn pass(
        &mut self,
        tracker: &WriteTracker,
        page_map: &PageMap,
        mut visit: impl FnMut(Extent),
    ) -> Result<(), Errno> {
        // The heap may have grown. A part that goes untracked is only more work for the pause.
        let _ = tracker.add(heap::extent());
        for (own, pages) in self.own_parts() {
            self.take(page_map, own, pages, &mut visit)?;
        }
        for index in 0..self.tracked.len() {
            let part = self.tracked[index];
            self.take(page_map, part.extent, pages_of(&part), |run| {
                visit(with_seams(run, part.extent))
            })?;
        }
        for index in 0..self.nominated.len() {
            let (part, source) = self.nominated[index];
            // Before Linux 6.13, pages that were moved here may still look protected.
            let added = tracker
                .add(part.extent)
                .and_then(|()| pieces(part.extent).try_for_each(|it| tracker.unprotect(it)));
            if added.is_err() {
                let _ = tracker.remove(part.extent);
                continue;
            }
            self.tracked.push(part)?;
            let mut bytes = 0;
            let mut visit = |run: Extent| {
                bytes += run.len();
                visit(with_seams(run, part.extent));
            };
            if source == Source::Resident {
                self.take_first(page_map, part.extent, Pages::Mapped, false, drop)?;
                match pages::for_each_resident_run(part.extent, visit) {
                    // It has been unmapped, at least in part, so nothing is known of the rest.
                    Err(Errno::NO_MEMORY) => self
                        .tracked
                        .retain(|it| it.extent.intersect(part.extent).is_empty()),
                    outcome => outcome?,
                }
            } else {
                let holes_are_free = !part.shared && part.backing == Backing::Anonymous;
                self.take_first(
                    page_map,
                    part.extent,
                    pages_of(&part),
                    holes_are_free,
                    &mut visit,
                )?;
            }
            self.root_bytes += bytes;
        }
        self.nominated.clear();
        Ok(())
    }

    /// Visits all that is in use in a range that is newly tracked, and learns how it lies.
    fn take_first(
        &mut self,
        page_map: &PageMap,
        extent: Extent,
        pages: Pages,
        holes_are_free: bool,
        mut visit: impl FnMut(Extent),
    ) -> Result<(), Errno> {
        self.dense.forget(extent);
        let outcome = in_pieces(extent, |piece| {
            page_map.take_written(piece, pages, |run, is_huge| {
                visit(run);
                self.dense.add(run, extent, holes_are_free);
                if is_huge {
                    // What finds no room merely stays split.
                    let _ = self.huge.push(run);
                }
            })
        });
        self.dense.settle();
        outcome
    }

    fn take(
        &self,
        page_map: &PageMap,
        extent: Extent,
        pages: Pages,
        mut visit: impl FnMut(Extent),
    ) -> Result<(), Errno> {
        in_pieces(extent, |piece| {
            self.dense.take_written(page_map, piece, pages, &mut visit)
        })
    }

    /// Ends the tracking. A mapping is in two parts meanwhile, so `mremap` must wait for the thread's end.
    pub fn stop(&self, tracker: &WriteTracker) {
        let tracked = self.tracked.iter().map(|it| it.extent);
        for range in tracked.chain([heap::extent(), self.states]) {
            pieces(range)
                .take(MOST_PIECES)
                .for_each(|piece| _ = tracker.remove(piece));
            let _ = tracker.remove(range);
        }
    }

    /// Joins the huge pages that writes have split, while `goes_on`. Left so, they cost up to half the speed.
    pub fn restore_huge_pages(&self, page_map: &PageMap, goes_on: impl Fn() -> bool) {
        let all = self
            .huge
            .iter()
            .flat_map(|run| run.shrink_to(HUGE_PAGE).pieces(HUGE_PAGE));
        for page in all.take_while(|_| goes_on()) {
            // Pages that have been given back since must stay away.
            if pages::total(|visit| page_map.for_each_run(page, Pages::Private, visit))
                == Ok(HUGE_PAGE)
            {
                memory::Hint::Collapse.give(page);
            }
        }
    }
}
