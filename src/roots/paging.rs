//! Faulting pages in before they are scanned. A fault can wait for a file server or a `userfaultfd`
//! handler, which may even be a stopped thread, so a proxy takes it in the collector's place.

use crate::base::Extent;
use crate::os::pages::{self, PageMap, Pages};
use crate::os::proxy::{self, Progress};
use crate::os::{Errno, PAGE, memory, process};

/// Brings in every page that can be read.
pub fn bring_in(pages: Extent) -> Result<(), Errno> {
    by_proxy(pages, |&pages, progress| touch(pages, progress))
}

/// The same for a private mapping of no device, whose pages stay shared with a parent or child.
pub fn bring_in_private(pages: Extent) -> Result<(), Errno> {
    by_proxy(pages, |&pages, progress| {
        let pages = pages.pieces(PAGE).take_while(|_| progress.goes_on());
        pages.for_each(|page| _ = memory::is_readable(page.start));
    })
}

/// Brings in the pages that are cached, if the page tables lack any.
pub fn bring_in_cached(pages: Extent, page_map: &PageMap) -> Result<(), Errno> {
    let cached = pages::total(|visit| pages::for_each_resident_run(pages, visit))?;
    if cached == 0
        || pages::total(|visit| page_map.for_each_run(pages, Pages::Mapped, visit))? >= cached
    {
        return Ok(());
    }
    by_proxy(pages, |&pages, progress| {
        let _ = pages::for_each_resident_run(pages, |run| touch(run, progress));
    })
}

/// Without a thread to spare, the scan takes the faults itself.
fn by_proxy(pages: Extent, work: fn(&Extent, &Progress)) -> Result<(), Errno> {
    proxy::FOR_ROOTS.run(pages, work).map(drop)
}

fn touch(pages: Extent, progress: &Progress) {
    let thread = process::thread_id();
    for page in pages.pieces(PAGE).take_while(|_| progress.goes_on()) {
        // The other way to copy takes descriptors, which a proxy that is left behind would keep.
        if memory::copy_through(thread, page.start, &mut [0]).is_err() {
            memory::is_readable(page.start);
        }
    }
}
