//! A *review*: a collection that takes in the spilled data, and so finds the garbage there.
//!
//! The marker reads spilled pages through the kernel's cache, a few chunks at a time. Beside the program it
//! writes nothing there but the states of the garbage. In a pause no slab is tenured and all state bytes
//! are written, so the pages of those that end as they were go back to the file.

use super::batch::cells_of;
use super::chunk::Chunk;
use super::deferred::{self, DEFERRED};
use crate::base::{Extent, Stopped};
use crate::heap::{Coverage, chunks, occupancy, old};
use crate::os::{PAGE, memory};
use crate::stats;

fn spilled() -> impl Iterator<Item = Chunk> {
    Chunk::all().filter(|it| it.is_spilled())
}

/// Whether a marker may read the spilled chunks in place.
pub fn all_are_plain() -> bool {
    !chunks::any_is_file_backed() || !spilled().any(Chunk::is_altered)
}

/// It must not be dropped while a marker has its coverage.
pub struct Review {
    collections: usize,
    reclaimed_bytes: usize,
}

impl Review {
    /// It takes `free_memory` for the state bytes, and as much again for the cache.
    pub fn begin(stopped: &Stopped, free_memory: usize) -> Option<Self> {
        let bytes: usize = chunks::bytes().iter().sum();
        // A worker would make private copies of what it shares.
        if bytes / 8 > free_memory || old::parent().is_some() || !all_are_plain() {
            return None;
        }
        DEFERRED.begin(stopped, bytes < free_memory).ok()?;
        Some(Self {
            collections: stats::totals().collections,
            reclaimed_bytes: stats::totals().reclaimed_bytes,
        })
    }

    pub fn coverage(&self) -> Coverage {
        Coverage::Full(&DEFERRED)
    }

    /// For marking within this pause.
    pub fn in_pause<'a>(&self, stopped: &'a Stopped) -> InPause<'a> {
        spilled().for_each(|it| deferred::read_states(it.extent));
        DEFERRED.keeps_states.set(true);
        InPause(stopped)
    }

    /// Returns what it has reclaimed, if its cycle came to an end.
    pub fn end(self) -> Option<usize> {
        let now = stats::totals();
        (now.collections != self.collections)
            .then(|| now.reclaimed_bytes.saturating_sub(self.reclaimed_bytes))
    }
}

impl Drop for Review {
    fn drop(&mut self) {
        DEFERRED.end();
    }
}

/// Must be dropped once the garbage has been reclaimed, or the cycle given up.
pub struct InPause<'a>(&'a Stopped);

impl Drop for InPause<'_> {
    fn drop(&mut self) {
        DEFERRED.keeps_states.set(false);
        occupancy::sweep_tenured(self.0);
        for chunk in spilled() {
            // SAFETY: state bytes are always readable and writable, and the world is stopped.
            (cells_of(chunk.extent).pieces(PAGE)).for_each(|page| unsafe { share_if_same(page) });
        }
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
