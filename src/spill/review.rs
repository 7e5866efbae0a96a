//! A *review*: a collection that takes in the spilled data, and so finds the garbage there.
//!
//! For one pause no slab is tenured, and the marker reads spilled pages through the kernel's cache. Only
//! their state bytes are written, and the pages of those that end as they were go back to the file.

use super::batch::cells_of;
use super::chunk::Chunk;
use crate::base::{Extent, Stopped};
use crate::heap::{chunks, deferred, occupancy, old};
use crate::os::{PAGE, memory};

/// Must be dropped once the garbage has been reclaimed, or the cycle given up.
pub struct Review<'a>(&'a Stopped);

impl<'a> Review<'a> {
    /// Must come before the roots are captured. It takes `free_memory` for the state bytes, and as much
    /// again for the cache.
    pub fn begin(stopped: &'a Stopped, free_memory: usize) -> Option<Self> {
        let spilled = || Chunk::all().filter(|it| it.is_spilled());
        let bytes: usize = chunks::bytes().iter().sum();
        // A worker would make private copies of what it shares.
        if bytes / 8 > free_memory || old::parent().is_some() || spilled().any(Chunk::is_altered) {
            return None;
        }
        deferred::begin(stopped, bytes < free_memory).ok()?;
        spilled().for_each(|it| memory::read_ahead(cells_of(it.extent)));
        old::set_under_review(stopped, true);
        Some(Self(stopped))
    }
}

impl Drop for Review<'_> {
    fn drop(&mut self) {
        if !old::is_under_review() {
            return deferred::end();
        }
        old::set_under_review(self.0, false);
        occupancy::sweep_tenured(self.0);
        for chunk in Chunk::all().filter(|it| it.is_spilled()) {
            // SAFETY: state bytes are always readable and writable, and the world is stopped.
            (cells_of(chunk.extent).pieces(PAGE)).for_each(|page| unsafe { share_if_same(page) });
        }
        deferred::end();
    }
}

/// Gives up the private copy of a page, unless it differs from the file's.
///
/// # Safety
/// The page must be readable and writable, and nothing else may use it meanwhile.
unsafe fn share_if_same(page: Extent) {
    let bytes = page.start.as_ptr::<[u8; PAGE]>();
    // SAFETY: the caller's promise.
    unsafe {
        let own = bytes.read();
        if memory::advise(page, libc::MADV_DONTNEED).is_ok() && *bytes != own {
            bytes.write(own);
        }
    }
}
