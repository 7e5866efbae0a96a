//! Which pages of a range have ever been touched, so that scanning costs by use and not by size.

use super::file::{self, File};
use super::maps::{Backing, Mapping};
use super::sys::Errno;
use super::{confinement, memory};
use crate::arch::PAGE;
use crate::base::relaxed::Flag;
use crate::base::{Address, Extent};
use crate::syscall;

/// Which pages to report.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pages {
    /// Those that hold the process's own data, in memory or in swap.
    Private,
    /// Those too that it merely shares with a file or another process.
    Mapped,
    /// Those that are, or look, swapped. Before Linux 6.15 nothing tells a guard made by `madvise`
    /// from those, and it faults although its mapping is readable.
    Absent,
    /// For [`PageMap::take_written`], which is several times quicker so, but then takes the missing
    /// pages for written, protects them too, and tells of no huge ones.
    All,
}

impl Pages {
    /// Judges an entry of `pagemap`.
    fn include(self, entry: u64) -> bool {
        const SWAPPED: u64 = 1 << 62;
        const FILE: u64 = 1 << 61;
        const GUARD: u64 = 1 << 58;
        // Before Linux 4.2, bits 55 to 60 may hold the page shift, 12, which has the guard's bit.
        const PAGE_SHIFT: u64 = 12 << 55;
        let is_guard = entry & PAGE_SHIFT == GUARD;
        let is_mapped = entry & (PRESENT_BIT | SWAPPED) != 0 && !is_guard;
        match self {
            Self::Private => is_mapped && entry & FILE == 0,
            Self::Mapped => is_mapped,
            Self::All => true,
            Self::Absent => is_guard || entry & SWAPPED != 0,
        }
    }
}

const PRESENT_BIT: u64 = 1 << 63;

/// Joins pages into runs for `visit`, and reports the last run when dropped.
pub struct Runs<F: FnMut(Extent)> {
    run: Extent,
    visit: F,
}

impl<F: FnMut(Extent)> Runs<F> {
    pub fn new(visit: F) -> Self {
        Self {
            run: Extent::EMPTY,
            visit,
        }
    }

    pub fn add(&mut self, extent: Extent) {
        if extent.start != self.run.end {
            self.flush();
            self.run.start = extent.start;
        }
        self.run.end = extent.end;
    }

    fn flush(&mut self) {
        if !self.run.is_empty() {
            (self.visit)(self.run);
        }
    }
}

impl<F: FnMut(Extent)> Drop for Runs<F> {
    fn drop(&mut self) {
        self.flush();
    }
}

/// The kernel's page tables, which unlike `mincore` tell a swapped page from an untouched one.
pub struct PageMap(File);

pub const PAGEMAP_SCAN: u32 = 0xC060_6610;

#[derive(Default)]
#[repr(C)]
struct Scan {
    size: usize,
    flags: u64,
    extent: Extent,
    walk_end: Address,
    found: Address,
    room: usize,
    most_pages: usize,
    inverted: u64,
    all_of: u64,
    any_of: u64,
    returned: u64,
}

/// Categories of the `PAGEMAP_SCAN` request.
mod category {
    pub const TRACKED: u64 = 1;
    pub const WRITTEN: u64 = 1 << 1;
    pub const FILE: u64 = 1 << 2;
    pub const PRESENT: u64 = 1 << 3;
    pub const SWAPPED: u64 = 1 << 4;
    pub const ZERO_PAGE: u64 = 1 << 5;
    pub const HUGE: u64 = 1 << 6;
    pub const GUARD: u64 = 1 << 8;
}

static NO_GUARD_CATEGORY: Flag = Flag::new(false);
static NO_SCAN: Flag = Flag::new(false);

impl PageMap {
    /// A process that has dropped privileges may not read its own.
    pub fn open() -> Option<Self> {
        file::with_spare(|| File::open(c"/proc/thread-self/pagemap"))
            .ok()
            .map(Self)
    }

    /// Whether [`Self::for_each_run`] has been found to cost by address space and not by use.
    pub fn reads_every_entry(&self) -> bool {
        NO_SCAN.get()
    }

    /// Visits runs of pages in address order.
    pub fn for_each_run(
        &self,
        extent: Extent,
        pages: Pages,
        visit: impl FnMut(Extent),
    ) -> Result<(), Errno> {
        let mut runs = Runs::new(visit);
        self.for_each_part(extent, pages, |part, _| runs.add(part))
    }

    /// As [`Self::for_each_run`], and tells whether each run is present. Only those cannot fault.
    pub fn for_each_part(
        &self,
        extent: Extent,
        pages: Pages,
        mut visit: impl FnMut(Extent, bool),
    ) -> Result<(), Errno> {
        // Linux has the request since 6.7, and knows guards in it since 6.15.
        while !NO_SCAN.get() {
            match self.scan(extent, pages, false, category::PRESENT, &mut visit) {
                Err(Errno::INVALID) if !NO_GUARD_CATEGORY.replace(true) => {}
                Err(Errno(libc::ENOTTY) | Errno::INVALID) => NO_SCAN.set(true),
                outcome => return outcome,
            }
        }
        self.read_entries(extent, pages, &mut visit)
    }

    /// Whether the page tables have `page`, as far as can be told.
    pub fn has(&self, page: Extent) -> Result<bool, Errno> {
        let mut is_mapped = false;
        self.for_each_run(page, Pages::Mapped, |_| is_mapped = true)?;
        Ok(is_mapped)
    }

    /// Visits the runs that have been written since the last call, and protects them again. Each comes
    /// with whether it is of huge pages. Passes over what is not [tracked](Self::check_tracked): a
    /// request that failed there would not tell of the runs that it had protected by then.
    pub fn take_written(
        &self,
        extent: Extent,
        pages: Pages,
        mut visit: impl FnMut(Extent, bool),
    ) -> Result<(), Errno> {
        if pages != Pages::All {
            return self.scan(extent, pages, true, category::HUGE, &mut visit);
        }
        self.scan(extent, pages, true, category::WRITTEN, &mut |run, _| {
            visit(run, false)
        })
    }

    /// Fails with `EPERM` if some of `extent` has no [`super::writes::WriteTracker`].
    pub fn check_tracked(&self, extent: Extent) -> Result<(), Errno> {
        const CHECK: u64 = 0b10;
        // No tracked mapping matches, so no page is looked at.
        let mut request = Scan {
            size: size_of::<Scan>(),
            flags: CHECK,
            extent,
            inverted: category::TRACKED,
            all_of: category::TRACKED,
            ..Scan::default()
        };
        // SAFETY: it has no room for runs.
        unsafe { self.ask(&mut request) }.map(drop)
    }

    /// Returns the number of runs found.
    ///
    /// # Safety
    /// The request's `room` must be writable.
    unsafe fn ask(&self, request: &mut Scan) -> Result<usize, Errno> {
        // SAFETY: the caller's promise.
        unsafe {
            syscall!(
                SYS_ioctl,
                self.0.descriptor(),
                PAGEMAP_SCAN,
                &raw mut *request
            )
        }
    }

    /// `visit` is told whether each run is in the category `told`.
    fn scan(
        &self,
        extent: Extent,
        pages: Pages,
        takes_written: bool,
        told: u64,
        visit: &mut impl FnMut(Extent, bool),
    ) -> Result<(), Errno> {
        const PROTECT: u64 = 0b1;
        use category::*;
        #[derive(Clone, Copy, Default)]
        #[repr(C)]
        struct Found(Extent, u64);

        let guard = if NO_GUARD_CATEGORY.get() { 0 } else { GUARD };
        let (any_of, none_of) = match pages {
            Pages::Private => (PRESENT | SWAPPED, guard | ZERO_PAGE | FILE),
            Pages::Mapped => (PRESENT | SWAPPED, guard | ZERO_PAGE),
            Pages::All => (0, 0),
            Pages::Absent => (SWAPPED | guard, 0),
        };
        let mut found = [Found::default(); 256];
        let mut request = Scan {
            size: size_of::<Scan>(),
            extent,
            found: Address::of(found.as_mut_ptr()),
            room: found.len(),
            inverted: none_of,
            flags: if takes_written { PROTECT } else { 0 },
            all_of: none_of | if takes_written { WRITTEN } else { 0 },
            any_of,
            returned: told,
            ..Scan::default()
        };
        loop {
            // SAFETY: the kernel writes to `request` and to at most `room` entries of `found`.
            let count = unsafe { self.ask(&mut request) }?;
            found[..count]
                .iter()
                .for_each(|run| visit(run.0, run.1 != 0));
            if count < found.len() || request.walk_end >= extent.end {
                return Ok(());
            }
            request.extent.start = request.walk_end;
        }
    }

    /// The older interface: eight bytes for every page, touched or not.
    fn read_entries(
        &self,
        extent: Extent,
        pages: Pages,
        visit: &mut impl FnMut(Extent, bool),
    ) -> Result<(), Errno> {
        let mut buffer = [0; 4 * PAGE];
        for piece in extent.pieces(buffer.len() / 8 * PAGE) {
            let entries = &mut buffer[..piece.len() / PAGE * 8];
            if self.0.read_at(entries, piece.start.0 / PAGE * 8)? != entries.len() {
                return Err(Errno(libc::EIO));
            }
            let kind = |entry: &[u8; 8]| {
                let entry = u64::from_ne_bytes(*entry);
                pages.include(entry).then_some(entry & PRESENT_BIT != 0)
            };
            let mut start = piece.start;
            for alike in entries.as_chunks().0.chunk_by(|a, b| kind(a) == kind(b)) {
                let run = Extent::new(start, alike.len() * PAGE);
                if let Some(is_present) = kind(&alike[0]) {
                    visit(run, is_present);
                }
                start = run.end;
            }
        }
        Ok(())
    }
}

/// Visits the runs of private memory that the process has written. Without a page map it visits the
/// resident ones instead, which leaves out those in swap and takes in the cache of a file.
pub fn for_each_own_run(
    page_map: Option<&PageMap>,
    extent: Extent,
    visit: impl FnMut(Extent),
) -> Result<(), Errno> {
    match page_map {
        Some(page_map) => page_map.for_each_run(extent, Pages::Private, visit),
        None => for_each_resident_run(extent, visit),
    }
}

fn check_allowed() -> Result<(), Errno> {
    confinement::may_ask_residency()
        .then_some(())
        .ok_or(Errno(libc::EPERM))
}

/// The bytes in the runs that `walk` visits.
pub fn total(
    walk: impl FnOnce(&mut dyn FnMut(Extent)) -> Result<(), Errno>,
) -> Result<usize, Errno> {
    let mut bytes = 0;
    walk(&mut |run| bytes += run.len()).map(|()| bytes)
}

/// Whether [`for_each_resident_run`] is allowed, and has an answer for `mapping`. Of a file that the
/// process may not write to, the kernel calls every page resident, even those past its end.
pub fn tells_residency(mapping: &Mapping) -> bool {
    let lacks_pages = |extent: Extent| {
        total(|visit| for_each_resident_run(extent, visit)).is_ok_and(|it| it < extent.len())
    };
    let lacks_pages_beyond = || {
        let (last_page, len) = (mapping.extent.end - PAGE, 16 * PAGE);
        // SAFETY: with no old length, this makes a second view, which is ours to remove.
        unsafe {
            syscall!(SYS_mremap, last_page.0, 0, len, libc::MREMAP_MAYMOVE).is_ok_and(|start| {
                let view = Extent::new(Address(start), len);
                (lacks_pages(view), memory::unmap(view)).0
            })
        }
    };
    confinement::may_ask_residency()
        && (matches!(
            mapping.backing,
            Backing::Anonymous | Backing::SharedAnonymous
        ) || mapping.shared && mapping.backing != Backing::Device && lacks_pages_beyond()
            || lacks_pages(mapping.extent))
}

/// Visits runs of pages that are in memory. For a file that means its cache, mapped here or not.
pub fn for_each_resident_run(extent: Extent, visit: impl FnMut(Extent)) -> Result<(), Errno> {
    check_allowed()?;
    let mut runs = Runs::new(visit);
    let mut resident = [0_u8; PAGE];
    for piece in extent.pieces(resident.len() * PAGE) {
        // SAFETY: `resident` has a byte for each page of the piece.
        unsafe {
            syscall!(
                SYS_mincore,
                piece.start.0,
                piece.len(),
                resident.as_mut_ptr()
            )
        }?;
        if resident[..piece.len() / PAGE]
            .iter()
            .fold(0, |any, page| any | page)
            & 1
            != 0
        {
            // By reference, since this can run on a small stack of the program's.
            let pages = piece.pieces(PAGE).zip(&resident);
            pages
                .filter(|(_, state)| *state & 1 != 0)
                .for_each(|(page, _)| runs.add(page));
        }
    }
    Ok(())
}

/// Visits runs of pages that are in this process's page tables, without /proc. Kernels built
/// without NUMA, and some containers, refuse.
pub fn for_each_mapped_run(extent: Extent, visit: impl FnMut(Extent)) -> Result<(), Errno> {
    const BATCH: usize = 512;
    check_allowed()?;
    let mut runs = Runs::new(visit);
    for piece in extent.pieces(BATCH * PAGE) {
        let pages: [Address; BATCH] = core::array::from_fn(|index| piece.start + index * PAGE);
        let mut nodes = [0_i32; BATCH];
        // SAFETY: with no target nodes nothing moves; the kernel writes one status for each page.
        unsafe {
            syscall!(
                SYS_move_pages,
                0,
                piece.len() / PAGE,
                pages.as_ptr(),
                0,
                nodes.as_mut_ptr()
            )
        }?;
        let pages = piece.pieces(PAGE).zip(nodes);
        pages
            .filter(|(_, node)| *node >= 0)
            .for_each(|(page, _)| runs.add(page));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::region::Region;
    use std::vec::Vec;

    #[test]
    fn the_page_shift_in_an_old_entry_is_no_guard() {
        let (old, guard) = (1 << 63 | 12 << 55, 1 << 62 | 1 << 58);
        assert!(Pages::Private.include(old) && !Pages::Absent.include(old));
        assert!(!Pages::Private.include(guard) && Pages::Absent.include(guard));
    }

    #[test]
    fn every_source_reports_the_written_pages() {
        let region = Region::new();
        region.reserve(400 * PAGE).unwrap();
        let extent = region.extent();
        // SAFETY: the advice changes no contents.
        unsafe { memory::advise(extent, libc::MADV_NOHUGEPAGE) }.unwrap();
        let written: Vec<_> = (0..100)
            .map(|run| Extent::new(extent.start + run * 4 * PAGE, 2 * PAGE))
            .collect();
        // SAFETY: the region is this test's own.
        written.iter().for_each(|run| unsafe { run.fill(1) });

        let map = PageMap::open().unwrap();
        let (mut scanned, mut read, mut resident) = (Vec::new(), Vec::new(), Vec::new());
        map.for_each_run(extent, Pages::Private, |run| scanned.push(run))
            .unwrap();
        map.read_entries(extent, Pages::Private, &mut |run, _| read.push(run))
            .unwrap();
        for_each_resident_run(extent, |run| resident.push(run)).unwrap();
        assert_eq!([&scanned, &read, &resident], [&written; 3]);
    }
}
