//! Roots: everywhere outside the heap that the program can get a pointer back from.
//!
//! Nothing has to be registered. Every page that the program has written, in any mapping, is a
//! root, less the few ranges that are provably dead; so are all registers, and what the kernel
//! holds for the program.

pub mod declared;
mod file_backed;
mod forecast;
mod heap_pages;
pub mod kernel;
mod memory;
mod paging;
pub mod sharing;
pub mod skip;
mod sparse;
pub mod split;
pub mod stacks;
pub mod touched;

use crate::arch::stack::SavedRegisters;
use crate::base::{Address, Extent};
use crate::heap::{self, Coverage, View};
use crate::mark::Marker;
use crate::os::maps::{self, Backing, Mapping};
use crate::os::pages::PageMap;
use crate::os::{Errno, Locks, Table, confinement, file, probe, process, region};
use crate::world::Pause;
pub use forecast::forecast;
use kernel::{io_uring, messages, values};
use memory::Reader;
pub use skip::SkipCause;
use touched::Touched;

/// Room that is reused from one collection to the next.
pub struct Tables {
    mappings: Table<Mapping>,
    skipped: Table<Extent>,
    file_backed: Table<Extent>,
    unscanned: Table<Extent>,
    altered: Table<Extent>,
    blocked_threads: Table<Address>,
    buffer: Table<u8>,
}

/// Where the roots are, for the length of one pause.
pub struct Roots<'a> {
    pub pause: &'a Pause<'a>,
    pub mappings: &'a [Mapping],
    /// The parts of the mappings that hold no roots.
    pub skipped: &'a [Extent],
    pub heap: View<'a>,
    /// The control blocks of the threads that wait in a system call, outside any signal handler.
    pub blocked_threads: &'a [Address],
    altered: &'a [Extent],
    file_backed: &'a [Extent],
    pub page_map: Option<PageMap>,
    buffer: &'a mut Table<u8>,
    caller: &'a SavedRegisters,
}

/// Whether the heap is to be marked in this pause, for which its untouched pages must be found.
#[derive(Clone, Copy)]
pub enum Depth {
    /// The coverage is only partial if the file-backed chunks may not be readable.
    WithHeap(Coverage),
    RootsOnly,
}

/// How much there was to look at.
#[derive(Clone, Copy, Default)]
pub struct Workload {
    pub bytes: usize,
    /// In shared mappings that were passed over, since they can only point to old objects.
    pub unvisited_bytes: usize,
    /// The part of `bytes` that seems to be zeros, as most of a huge page is that was touched once.
    pub blank_bytes: usize,
    pub mappings: usize,
    pub descriptors: usize,
    pub threads: usize,
}

impl Tables {
    pub const fn new() -> Self {
        Self {
            mappings: Table::new(),
            skipped: Table::new(),
            file_backed: Table::new(),
            unscanned: Table::new(),
            altered: Table::new(),
            blocked_threads: Table::new(),
            buffer: Table::new(),
        }
    }

    /// `caller` is where the collecting thread left the program's stack.
    pub fn capture<'a>(
        &'a mut self,
        pause: &'a Pause,
        caller: &'a SavedRegisters,
        depth: Depth,
    ) -> Result<Roots<'a>, SkipCause> {
        let page_map = PageMap::open();
        match file::with_spare(|| maps::open(page_map.is_none())) {
            Ok(list) => maps::read(&list, &mut self.mappings)?,
            Err(_) if confinement::had_proc() => {
                probe::mappings(&mut self.mappings).map_err(|_| SkipCause::NoProc)?
            }
            Err(_) => return Err(SkipCause::NoProc),
        }
        if page_map.is_some() && touched::needs_usage(&self.mappings) {
            maps::read(&file::with_spare(|| maps::open(true))?, &mut self.mappings)?;
        }
        skip::check_mappings(&self.mappings, values::aio_contexts())?;
        io_uring::check(pause, &self.mappings)?;
        file_backed::find(&mut self.file_backed)?;
        heap_pages::find(
            pause,
            &self.mappings,
            page_map.as_ref(),
            &self.file_backed,
            &mut self.unscanned,
            &mut self.altered,
        )?;
        // Without a page map, guards cannot be told from untouched pages.
        if matches!(depth, Depth::WithHeap(_)) || page_map.is_none() && heap::altered::any_guards()
        {
            heap_pages::add_untouched_pages(
                pause,
                &self.mappings,
                page_map.as_ref(),
                &mut self.unscanned,
            )?;
        }
        let mut coverage = Coverage::Partial;
        if let Depth::WithHeap(wanted @ Coverage::Full(_)) = depth
            && file_backed::is_readable(&self.file_backed, &self.mappings)
        {
            file_backed::include(&self.file_backed, &mut self.unscanned)?;
            coverage = wanted;
        }

        self.skipped.clear();
        self.blocked_threads.clear();
        stacks::add_dead_parts(
            pause,
            caller,
            &self.mappings,
            &mut self.skipped,
            &mut self.blocked_threads,
        )?;
        declared::add_excluded(&mut self.skipped)?;
        self.skipped.push(process::own_image())?;
        region::own_extents().try_for_each(|own| self.skipped.push(own))?;
        self.skipped.sort_and_join();
        Ok(Roots {
            pause,
            mappings: &self.mappings,
            skipped: &self.skipped,
            // SAFETY: all that cannot be read has just been listed.
            heap: unsafe { View::new(pause, coverage, &self.unscanned) },
            blocked_threads: &self.blocked_threads,
            altered: &self.altered,
            file_backed: &self.file_backed,
            page_map,
            buffer: &mut self.buffer,
            caller,
        })
    }
}

impl Roots<'_> {
    /// Where the registers of all threads are saved.
    pub fn registers(&self) -> impl Iterator<Item = Extent> {
        let threads = self.pause.threads();
        // SAFETY: the threads stay in their handlers while the world is stopped.
        let others = threads.flat_map(|thread| unsafe { thread.context.extents() });
        others.chain([Extent::of(self.caller)])
    }

    /// Whether a device or the kernel may write to pages without the processor's knowing.
    pub fn has_unseen_writers(&self) -> bool {
        let is_foreign = |it: &Mapping| it.shared && !it.is_memory();
        io_uring::any_exists() || values::aio_contexts() > 0 || self.mappings.iter().any(is_foreign)
    }

    pub fn small_objects_are_readable(&self) -> bool {
        self.altered.is_empty()
    }

    pub fn file_backed_is_readable(&self) -> bool {
        file_backed::is_readable(self.file_backed, self.mappings)
    }

    /// Whether a forked child would still see every root if it took the inherited heap for its own.
    pub fn allows_adoption(&self) -> bool {
        let touched = Touched::new(self.pause, self.page_map.as_ref());
        let is_scanned = |it: &&Mapping| it.extent.without(self.skipped).next().is_some();
        self.mappings
            .iter()
            .filter(is_scanned)
            .all(|it| touched.could_adopt(it))
    }

    /// Hands every root to the marker. Called once.
    pub fn visit(&mut self, marker: &mut dyn Marker) -> Result<Workload, SkipCause> {
        io_uring::scan(self.mappings, marker)?;
        // A request under way can move a pointer from a pipe to memory that has been scanned.
        let early = io_uring::any_exists().then(|| self.visit_kernel(marker));
        let workload = self.visit_memory(marker, &[])?;
        let descriptors = early.unwrap_or_else(|| self.visit_kernel(marker))?;
        Ok(Workload {
            descriptors,
            ..workload
        })
    }

    /// Hands over what the kernel holds, other than for io_uring, and returns the number of descriptors.
    pub fn visit_kernel(&mut self, marker: &mut dyn Marker) -> Result<usize, SkipCause> {
        self.visit_kernel_except(&[], marker)
    }

    /// Leaves out the `epoll_sets`.
    pub fn visit_kernel_except(
        &mut self,
        epoll_sets: &[i32],
        marker: &mut dyn Marker,
    ) -> Result<usize, SkipCause> {
        let descriptors = kernel::scan(self.pause, self.buffer, epoll_sets, marker);
        self.buffer.release_beyond(memory::COPY_BYTES);
        descriptors
    }

    /// Hands over the registers and the memory, other than the sorted parts that are `covered`.
    pub fn visit_memory(
        &mut self,
        marker: &mut dyn Marker,
        covered: &[Extent],
    ) -> Result<Workload, SkipCause> {
        heap_pages::keep_neighbours(self.pause, self.altered, marker);
        declared::keep_objects(self.heap, marker);
        stacks::scan_registers(self.pause, self.caller, marker);
        self.visit_mappings(marker, covered)
    }

    fn visit_mappings(
        &mut self,
        marker: &mut dyn Marker,
        covered: &[Extent],
    ) -> Result<Workload, SkipCause> {
        let touched = Touched::new(self.pause, self.page_map.as_ref());
        let mut reader = Reader::new(marker, touched, self.buffer);
        for mapping in self
            .mappings
            .iter()
            .filter(|it| !matches!(it.backing, Backing::AioRing | Backing::IoUring))
        {
            mapping
                .extent
                .without(self.skipped)
                .flat_map(|part| part.without(covered))
                .try_for_each(|part| reader.scan_written(mapping, part))?;
        }
        heap_pages::for_each_altered_part(self.pause, self.mappings, |mapping, part| {
            part.without(self.file_backed)
                .try_for_each(|part| reader.scan_written(mapping, part))
        })?;
        if io_uring::any_exists() {
            // Or to a page of the heap that was untouched when the roots were captured.
            heap_pages::for_each_untouched_part(
                self.heap.unscanned(),
                self.mappings,
                |mapping, part| reader.scan_written(mapping, part),
            )?;
        }
        if !self.heap.coverage.is_full() && heap::extent().without(covered).next().is_some() {
            file_backed::scan(self.file_backed, self.mappings, &mut reader)?;
        }
        declared::for_each_added(|range| reader.scan_copies(range, |_, _| Ok::<_, Errno>(())))?;
        let (bytes, unvisited_bytes) = (reader.bytes, reader.unvisited_bytes);
        let blank_bytes = reader.blank_bytes;

        touched.note_all_read();
        Ok(Workload {
            bytes,
            unvisited_bytes,
            blank_bytes,
            mappings: self.mappings.len(),
            descriptors: 0,
            threads: self.pause.threads().count() + 1,
        })
    }
}

/// The locks of the tables that threads write to.
pub fn locks() -> impl Locks {
    let declared = [&declared::DECLARED.raw].into_iter();
    declared
        .chain(io_uring::locks())
        .chain(values::locks())
        .chain([messages::lock()])
}

pub use stacks::note_threads_lost_in_fork;
