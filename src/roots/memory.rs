//! Scanning the program's own mappings: only pages that it may have written, and without a fault.
//!
//! A private page that the kernel reports as written and present is read in place. Everything else is
//! copied by the kernel, which refuses where a read would fault or reach a device.

use super::paging;
use super::skip::SkipCause;
use super::touched::{Source, Touched};
use crate::base::{Address, Extent, KIB, WORD};
use crate::mark::Marker;
use crate::os::maps::{Backing, Mapping};
use crate::os::{Errno, HUGE_PAGE, PAGE, Table, memory, pages, probe, process};

pub const COPY_BYTES: usize = 64 * KIB;

pub struct Reader<'a> {
    marker: &'a mut dyn Marker,
    touched: Touched<'a>,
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

impl<'a> Reader<'a> {
    pub fn new(
        marker: &'a mut dyn Marker,
        touched: Touched<'a>,
        buffer: &'a mut Table<u8>,
    ) -> Self {
        buffer.clear();
        Self {
            marker,
            touched,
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
        let touched = self.touched;
        let source = touched.source(mapping)?;
        if source == Source::Mapped && touched.passes_over(mapping) {
            self.unvisited_bytes += part.len();
        }
        if let (Source::Resident, Some(page_map)) = (source, touched.page_map) {
            paging::bring_in_cached(pages, page_map)?;
        }
        let (mut unlocked, mut outcome) = (false, Ok(()));
        let mut scan = |run: Extent, is_safe_in_place: bool| {
            if !mapping.allows(libc::PROT_READ) && !core::mem::replace(&mut unlocked, true) {
                // SAFETY: this only adds a right, and the program is stopped until it is undone.
                unsafe { memory::protect(mapping.extent, mapping.protection | libc::PROT_READ) }?;
            }
            match (source, mapping.shared || mapping.backing == Backing::Device) {
                (Source::Everything, true) => paging::bring_in(run)?,
                (Source::Everything, false) => paging::bring_in_private(run)?,
                _ => {}
            }
            let run = run.intersect(part);
            if is_safe_in_place {
                // SAFETY: the pages are the process's own, present and readable.
                unsafe {
                    self.scan(run.start, run);
                    self.blank_bytes += estimate_blank_bytes(run);
                }
                return Ok(());
            }
            self.scan_copies(
                run,
                match (mapping.backing, source) {
                    (Backing::Device, _) => |_, _| Ok(()),
                    (_, Source::Everything) => Self::scan_if_mapped,
                    _ => Self::scan_if_readable,
                },
            )
        };
        let listed = touched.for_each_run(source, mapping, pages, |run, is_safe_in_place| {
            outcome = outcome.and_then(|()| scan(run, is_safe_in_place));
        });
        if unlocked {
            // SAFETY: this is the protection that the program chose.
            unsafe { memory::protect(mapping.extent, mapping.protection) }?;
        }
        Ok(listed.and(outcome)?)
    }

    /// Scans a stretch of which nothing is known but that it is mapped.
    fn scan_probed(&mut self, part: Extent) -> Result<(), SkipCause> {
        let (pages, touched) = (part.widen_to(PAGE), self.touched);
        let mut scan = |run: Extent| self.scan_copies(run.intersect(part), Self::scan_if_protected);
        if process::swap_is_in_use() {
            return if Touched::may_read_whole(pages) {
                Ok(paging::bring_in(pages).and_then(|()| scan(pages))?)
            } else {
                Err(SkipCause::Swap)
            };
        }
        Ok(try_runs(
            |visit| pages::for_each_resident_run(pages, visit),
            |run| {
                if touched.can_narrow(run) {
                    try_runs(|visit| pages::for_each_mapped_run(run, visit), &mut scan)
                } else {
                    scan(run)
                }
            },
        )?)
    }

    /// For a page that refused to be copied. One that the program could not read holds nothing.
    fn scan_if_readable(&mut self, page: Extent) -> Result<(), Errno> {
        if memory::copy_page(page.start, &mut self.buffer[..PAGE])? {
            // SAFETY: the buffer is readable.
            unsafe { self.scan(page.start, Extent::of(&self.buffer[..PAGE])) };
        }
        Ok(())
    }

    /// As above, where the page may be a device's after all. The page map does not show those.
    fn scan_if_mapped(&mut self, page: Extent) -> Result<(), Errno> {
        match self.touched.page_map {
            Some(page_map) if !page_map.has(page)? => Ok(()),
            _ => self.scan_if_readable(page),
        }
    }

    fn scan_if_protected(&mut self, page: Extent) -> Result<(), Errno> {
        if probe::is_clock_page(page.start) {
            return Ok(());
        }
        if !probe::may_be_inaccessible(page.start) {
            return match probe::is_in_page_tables(page.start) {
                true => self.scan_if_readable(page),
                false => Ok(()),
            };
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
            let into = &mut self.buffer[..wanted];
            // Without the page map all private pages come this way, also those shared since a fork.
            let copied = match self.touched.page_map {
                Some(_) => memory::copy(range.start, into),
                None => memory::copy_still_shared(range.start, into),
            }?;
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
