//! Scanning the program's own mappings: only pages that it may have written, and without a fault.
//!
//! A private page that the kernel reports as written is read in place. Everything else is copied
//! by the kernel, which refuses where a read would fault or reach a device.

use super::skip::SkipCause;
use super::{paging, sharing, sparse};
use crate::base::{Address, Extent, KIB, MIB, WORD};
use crate::mark::Marker;
use crate::os::maps::{Backing, Mapping};
use crate::os::pages::{self, PageMap, Pages};
use crate::os::{Errno, HUGE_PAGE, PAGE, Table, confinement, fork, memory, probe, process};

pub const COPY_BYTES: usize = 64 * KIB;
/// A file mapping up to this size is cheap enough to page in, where it is cached.
const SMALL_MAPPING: usize = 16 * MIB;
/// When swap hides which pages were touched, a mapping up to this size is read whole.
const READ_WHOLE: usize = 256 * MIB;

pub struct Reader<'a, 'm> {
    marker: &'a mut Marker<'m>,
    page_map: Option<&'a PageMap>,
    buffer: &'a mut Table<u8>,
    /// Where the last scan ended, and its last word: a pointer may straddle two scans.
    tail: (Address, usize),
    pub bytes: usize,
    pub unvisited_bytes: usize,
    pub blank_bytes: usize,
}

/// Adapts a visitor that can fail to a walk that cannot be stopped.
fn try_runs(
    walk: impl FnOnce(&mut dyn FnMut(Extent)) -> Result<(), Errno>,
    mut visit: impl FnMut(Extent) -> Result<(), Errno>,
) -> Result<(), Errno> {
    let mut outcome = Ok(());
    walk(&mut |run| outcome = outcome.and_then(|()| visit(run))).and(outcome)
}

impl<'a, 'm> Reader<'a, 'm> {
    pub fn new(
        marker: &'a mut Marker<'m>,
        page_map: Option<&'a PageMap>,
        buffer: &'a mut Table<u8>,
    ) -> Self {
        buffer.clear();
        Self {
            marker,
            page_map,
            buffer,
            tail: (Address::NULL, 0),
            bytes: 0,
            unvisited_bytes: 0,
            blank_bytes: 0,
        }
    }

    /// Scans the written pages in `part` of `mapping`.
    pub fn scan_written(&mut self, mapping: &Mapping, part: Extent) -> Result<(), SkipCause> {
        let pages = part.widen_to(PAGE);
        if mapping.backing == Backing::Unknown {
            return self.scan_probed(part);
        }
        let page_map = self.page_map;
        if page_map.is_some() && holds_only_old_pointers(mapping) {
            self.unvisited_bytes += part.len();
        }
        let source = Source::choose(mapping, page_map.is_some())?.or_allowed(mapping);
        if let (Source::Resident, Some(page_map)) = (source, page_map) {
            paging::bring_in_cached(pages, page_map)?;
        }
        let mut unlocked = false;
        let outcome = try_runs(
            |visit| match (source, page_map) {
                (Source::Nothing, _) => Ok(()),
                (Source::PageMap(_), Some(page_map)) if is_private_and_anonymous(mapping) => {
                    sparse::for_each_written_run(page_map, pages, visit)
                }
                (Source::PageMap(which), Some(page_map)) => {
                    page_map.for_each_run(pages, which, visit)
                }
                (Source::Resident, _) => pages::for_each_resident_run(pages, visit),
                _ => {
                    visit(pages);
                    Ok(())
                }
            },
            |run| {
                if !mapping.allows(libc::PROT_READ) && !core::mem::replace(&mut unlocked, true) {
                    // SAFETY: this only adds a right, and the program is stopped until it is undone.
                    unsafe {
                        memory::protect(mapping.extent, mapping.protection | libc::PROT_READ)
                    }?;
                }
                if source == Source::Everything {
                    paging::bring_in(run)?;
                }
                if source != Source::PageMap(Pages::Private) {
                    return self.scan_copies(run.intersect(part), |_, _| Ok(()));
                }
                let run = run.intersect(part);
                // SAFETY: the pages are the process's own, and readable.
                unsafe {
                    self.scan(run.start, run);
                    self.blank_bytes += estimate_blank_bytes(run);
                }
                Ok(())
            },
        );
        if unlocked {
            // SAFETY: this is the protection that the program chose.
            unsafe { memory::protect(mapping.extent, mapping.protection) }?;
        }
        Ok(outcome?)
    }

    /// Scans a stretch of which nothing is known but that it is mapped.
    fn scan_probed(&mut self, part: Extent) -> Result<(), SkipCause> {
        let pages = part.widen_to(PAGE);
        let mut scan = |run: Extent| self.scan_copies(run.intersect(part), Self::scan_if_protected);
        if process::swap_is_in_use() {
            return if pages.len() <= READ_WHOLE {
                Ok(paging::bring_in(pages).and_then(|()| scan(pages))?)
            } else {
                Err(SkipCause::Swap)
            };
        }
        // A long resident run may be a cached file that was never touched. Page tables would tell,
        // but a forked child starts without those of its shared memory.
        let can_narrow = |run: Extent| {
            run.len() > SMALL_MAPPING
                && !fork::is_fork()
                && pages::for_each_mapped_run(Extent::new(run.start, PAGE), drop).is_ok()
        };
        Ok(try_runs(
            |visit| pages::for_each_resident_run(pages, visit),
            |run| {
                if can_narrow(run) {
                    try_runs(|visit| pages::for_each_mapped_run(run, visit), &mut scan)
                } else {
                    scan(run)
                }
            },
        )?)
    }

    fn scan_if_protected(&mut self, page: Extent) -> Result<(), Errno> {
        if !probe::may_be_inaccessible(page.start) {
            return Ok(());
        }
        // SAFETY: a page that had no rights has none again before the program goes on. Another
        // keeps at least the rights to read and write that it had.
        unsafe {
            memory::protect(page, libc::PROT_READ)?;
            if !probe::knows_end_of_file() && !memory::is_readable(page.start) {
                // It lies past the end of a file that may yet grow, and its rights are now lost.
                // Only the kernel's refusal tells that it cannot have been writable.
                let _ = memory::protect(page, libc::PROT_READ | libc::PROT_WRITE);
                return Ok(());
            }
            let outcome = self.scan_copies(page, |_, _| Ok(()));
            memory::protect(page, libc::PROT_NONE).and(outcome)
        }
    }

    /// Scans copies of `range`, and passes each page that cannot be copied to `unreadable`.
    pub fn scan_copies(
        &mut self,
        mut range: Extent,
        unreadable: fn(&mut Self, Extent) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        self.buffer.resize(COPY_BYTES, 0)?;
        range.start = range.start.align_down(WORD);
        while !range.is_empty() {
            let wanted = range.len().min(COPY_BYTES);
            let copied = memory::copy(range.start, &mut self.buffer[..wanted])?;
            // SAFETY: the buffer is readable.
            unsafe { self.scan(range.start, Extent::of(&self.buffer[..copied])) };
            range.start = range.start + copied;
            if copied == 0 {
                let page = Extent::new(range.start.align_down(PAGE), PAGE);
                unreadable(self, page)?;
                range.start = page.end;
            }
        }
        Ok(())
    }

    /// Scans `contents`, which are those of the memory at `place`.
    ///
    /// # Safety
    /// `contents` must be readable.
    unsafe fn scan(&mut self, place: Address, contents: Extent) {
        if contents.len() < WORD {
            return;
        }
        // SAFETY: the caller's promise; the seam is a local.
        unsafe {
            if self.tail.0 == place {
                let seam = [self.tail.1, contents.start.load()];
                self.marker.scan(Extent::of(core::hint::black_box(&seam)));
            }
            self.marker.scan(contents);
            self.tail = (place + contents.len(), (contents.end - WORD).load());
        }
        self.bytes += contents.len();
    }
}

/// Judges the whole huge pages of `run` by a few words of each.
///
/// # Safety
/// `run` must be readable.
unsafe fn estimate_blank_bytes(run: Extent) -> usize {
    const STEP: usize = 64 * KIB;
    // SAFETY: the caller's promise.
    let is_blank = |piece: &Extent| unsafe { piece.start.load::<[usize; 8]>() } == [0; 8];
    run.shrink_to(HUGE_PAGE)
        .pieces(STEP)
        .filter(is_blank)
        .count()
        * STEP
}

/// How to learn which pages of a mapping may hold what the program wrote.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Nothing,
    PageMap(Pages),
    Resident,
    Everything,
}

impl Source {
    /// Does without `mincore` where that would be fatal. If it cannot, the cycle is skipped.
    fn or_allowed(self, mapping: &Mapping) -> Self {
        let must_read_whole = self == Self::Resident && !confinement::may_ask_residency();
        if must_read_whole && mapping.extent.len() <= READ_WHOLE {
            Self::Everything
        } else {
            self
        }
    }

    fn choose(mapping: &Mapping, has_page_map: bool) -> Result<Self, SkipCause> {
        let small = mapping.extent.len() <= SMALL_MAPPING;
        let usage = mapping.usage.unwrap_or_default();
        if mapping.shared && !small && sharing::is_only_read(mapping) {
            return Ok(Self::Nothing);
        }
        if has_page_map && holds_only_old_pointers(mapping) {
            return Ok(Self::PageMap(Pages::Mapped));
        }
        if mapping.shared {
            let in_memory = mapping.backing != Backing::File;
            return Ok(match may_be_missing_from_page_tables(mapping)? {
                true if in_memory && small && process::swap_is_in_use() => Self::Everything,
                // For these, `mincore` too knows only the page tables.
                true if fork::is_fork() && probe::has_huge_pages(mapping.extent) => {
                    Self::Everything
                }
                true => Self::Resident,
                false if has_page_map => Self::PageMap(Pages::Mapped),
                false if usage.resident => Self::Resident,
                false => Self::Nothing,
            });
        }
        Ok(match (has_page_map, usage.swapped) {
            (true, _) => Self::PageMap(Pages::Private),
            (false, false) if usage.anonymous => Self::Resident,
            (false, false) => Self::Nothing,
            (false, true) if mapping.extent.len() <= READ_WHOLE => Self::Everything,
            (false, true) => return Err(SkipCause::Swap),
        })
    }
}

fn is_private_and_anonymous(mapping: &Mapping) -> bool {
    mapping.backing == Backing::Anonymous && !mapping.shared
}

/// Whether that is so of the pages that the page tables lack. Swap takes pages out of them too,
/// which a small mapping can afford to allow for.
fn holds_only_old_pointers(mapping: &Mapping) -> bool {
    mapping.shared
        && sharing::untouched_pages_are_old()
        && (mapping.extent.len() > SMALL_MAPPING || !process::swap_is_in_use())
}

/// Whether a shared mapping may have pages that the program wrote and its page tables lack.
/// `fork` copies no page tables of shared mappings, and `madvise` can drop them.
fn may_be_missing_from_page_tables(mapping: &Mapping) -> Result<bool, Errno> {
    if mapping.backing == Backing::SharedAnonymous {
        Ok(true)
    } else if fork::is_fork() {
        probe::could_be_written(mapping)
    } else {
        Ok(mapping.allows(libc::PROT_WRITE) && mapping.extent.len() <= SMALL_MAPPING)
    }
}
