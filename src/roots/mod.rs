//! Roots: everywhere outside the heap that the program can get a pointer back from.
//!
//! Nothing has to be registered. Every page that the program has written, in any mapping, is a
//! root, less the few ranges that are provably dead; so are all registers, and what the kernel
//! holds for the program.

pub mod blind;
pub mod declared;
pub mod held;
mod holes;
mod kernel;
mod memory;
pub mod sent;
mod stacks;

use crate::mark::Marker;
use crate::os::maps::{self, Backing, Mapping};
use crate::os::pages::PageMap;
use crate::os::thread::Caller;
use crate::os::{Errno, Extent, Table, descriptors, probe, process, zone};
use crate::world::Stopped;
pub use blind::Unseen;
pub use holes::note_altered;
use memory::Reader;

/// Tables that are reused from one collection to the next.
#[derive(Default)]
pub struct Roots {
    mappings: Table<Mapping>,
    skipped: Table<Extent>,
    holes: Table<Extent>,
    buffer: Table<u8>,
}

/// What the address space looks like while the world is stopped.
pub struct Survey<'a> {
    /// The parts of the heap that the marker must not, or need not, read.
    pub holes: &'a [Extent],
    mappings: &'a [Mapping],
    skipped: &'a [Extent],
    page_map: Option<PageMap>,
    buffer: &'a mut Table<u8>,
    world: &'a Stopped<'a>,
    caller: &'a Caller,
}

/// How much there was to look at.
#[derive(Clone, Copy, Default)]
pub struct Workload {
    pub bytes: usize,
    pub mappings: usize,
    pub descriptors: usize,
    pub threads: usize,
}

impl Roots {
    pub const fn new() -> Self {
        Self {
            mappings: Table::new(),
            skipped: Table::new(),
            holes: Table::new(),
            buffer: Table::new(),
        }
    }

    /// `caller` is where the collecting thread left the program's stack.
    pub fn survey<'a>(
        &'a mut self,
        world: &'a Stopped,
        caller: &'a Caller,
    ) -> Result<Survey<'a>, Unseen> {
        // A process that has dropped privileges may not read its own page map.
        let page_map = descriptors::with_spare(PageMap::open).ok();
        match descriptors::with_spare(|| maps::open(page_map.is_none())) {
            Ok(list) => maps::read(&list, &mut self.mappings)?,
            Err(_) if process::had_proc() => {
                probe::mappings(&mut self.mappings).map_err(|_| Unseen::NoProc)?
            }
            Err(_) => return Err(Unseen::NoProc),
        }
        blind::check_mappings(&self.mappings)?;
        holes::find(&self.mappings, page_map.as_ref(), &mut self.holes)?;

        self.skipped.clear();
        stacks::add_dead_parts(world, caller, &self.mappings, &mut self.skipped)?;
        declared::add_excluded(&mut self.skipped)?;
        self.skipped.push(process::own_image())?;
        zone::own_extents().try_for_each(|own| self.skipped.push(own))?;
        self.skipped.sort_and_join();
        let Self {
            mappings,
            skipped,
            holes,
            buffer,
        } = self;
        Ok(Survey {
            holes,
            mappings,
            skipped,
            page_map,
            buffer,
            world,
            caller,
        })
    }
}

impl Survey<'_> {
    /// Hands every root to the marker.
    pub fn visit(self, marker: &mut Marker) -> Result<Workload, Unseen> {
        holes::keep_neighbours(self.holes, marker);
        declared::keep_objects(marker);
        stacks::scan_registers(self.world, self.caller, marker);

        let mut reader = Reader::new(marker, self.page_map.as_ref(), self.buffer);
        for mapping in self
            .mappings
            .iter()
            .filter(|mapping| !matches!(mapping.backing, Backing::Device | Backing::AioRing))
        {
            mapping
                .extent
                .without(self.skipped)
                .try_for_each(|part| reader.scan_written(mapping, part))?;
        }
        holes::for_each_altered_part(self.mappings, |mapping, part| {
            reader.scan_written(mapping, part)
        })?;
        declared::for_each_added(|range| reader.scan_copies(range, |_, _| Ok::<_, Errno>(())))?;
        let bytes = reader.bytes;

        drop(self.page_map);
        let descriptors = kernel::scan(self.world, self.buffer, marker)?;
        self.buffer.release_beyond(memory::COPY_BYTES);
        Ok(Workload {
            bytes,
            mappings: self.mappings.len(),
            descriptors,
            threads: self.world.threads().count() + 1,
        })
    }
}

/// Takes the locks of the tables that threads write to.
pub fn hold() {
    declared::DECLARED.hold();
    held::hold();
    sent::hold();
}

/// # Safety
/// Must follow [`hold`].
pub unsafe fn release() {
    // SAFETY: the caller's promise.
    unsafe {
        sent::release();
        held::release();
        declared::DECLARED.release();
    }
}

pub use stacks::note_threads_lost_in_fork;
