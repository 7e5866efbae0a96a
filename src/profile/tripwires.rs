//! Notices that the program, or the kernel for it, reads a lost block.
//!
//! A sample of blocks get pages of their own. Once such a block is lost, its first page is replaced
//! by a private mapping of a file with the same contents. That leaves the page out of the page
//! tables until it is touched, and no access behaves differently. If our own read of it at the next
//! marking causes no page fault, then somebody has been there.
//!
//! Invariant: a page is `Armed` only if it was absent when the world was last resumed. The collector
//! may read it during a marking, so it is tested before and dropped again after. Dropping loses
//! nothing, because it is done only while the page still equals the file.

use super::fingerprint;
use crate::base::{Address, Extent, Stopped};
use crate::heap::state::Flags;
use crate::heap::{Object, altered, room};
use crate::mark::{Condemned, Garbage};
use crate::os::file::{self, File};
use crate::os::region::Region;
use crate::os::{Errno, Map, PAGE, confinement, memory, process};
use crate::syscall;

/// Every marking scans the pages of these blocks.
const MOST_BLOCKS: usize = 16_384;
/// Beyond so many, only the blocks that matter most are taken.
const PLENTY: usize = 2048;
/// Each costs two of the process's 65,530 mappings.
const MOST_MAPPED: usize = 4096;

/// A page that is armed like the rest and that no block lies in. Whatever touches it, such as
/// `mlockall` or a debugger, touches the others too.
static CONTROL: Region = Region::new();

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Anonymous,
    Mapped,
    Armed,
    /// Still mapped, and of no more use.
    Spent,
}

#[derive(Clone, Copy, Default)]
struct Wire {
    stage: Stage,
    /// The fingerprint of the file.
    contents: u64,
    /// The slot that the block would have had, or zero. It has the block's true size and origin, so
    /// sparing judges it in the block's place.
    stand_in: usize,
}

pub struct Tripwires {
    wires: Map<Wire>,
    mapped: usize,
    control: Wire,
}

impl Tripwires {
    pub const fn new() -> Self {
        Self {
            wires: Map::new(),
            mapped: 0,
            control: Wire {
                stage: Stage::Anonymous,
                contents: 0,
                stand_in: 0,
            },
        }
    }

    /// Returns the block, on pages of its own, that the program is to get for the new `object`.
    pub fn add(&mut self, object: Object, matters_most: bool) -> Option<Object> {
        let most = if matters_most { MOST_BLOCKS } else { PLENTY };
        if self.wires.len() >= most || !confinement::may_ask_residency() {
            return None;
        }
        let (mut block, mut wire) = (object, Wire::default());
        if !object.is_large() {
            let slot = object.extent;
            let alignment = 1 << (slot.start.0 | slot.len()).trailing_zeros();
            let start = room::allocate_large(
                object.usable_size(),
                PAGE.max(alignment),
                true,
                |_| false,
                object.origin(),
            )?;
            (block, wire.stand_in) = (Object::allocated_at(start)?, slot.start.0);
        }
        let Ok(entry) = self.wires.entry(block.extent.start.0) else {
            (!object.is_large()).then(|| room::free(block));
            return None;
        };
        *entry = wire;
        Some(block)
    }

    pub fn remove(&mut self, start: Address) {
        if let Some(wire) = self.wires.remove(start.0) {
            self.mapped -= usize::from(wire.stage != Stage::Anonymous);
            Object::allocated_at(Address(wire.stand_in)).inspect(|&slot| room::free(slot));
        }
    }

    /// The object whose fate in sparing would be that of the block at `start`.
    pub fn stand_in(&mut self, start: Address) -> Address {
        let stand_in = self.wires.get_mut(start.0).map(|wire| wire.stand_in);
        stand_in.filter(|&slot| slot != 0).map_or(start, Address)
    }

    /// Whether the first page of the block at `start` is one of our files, and can be read.
    pub fn is_mapped(&mut self, start: Address) -> bool {
        let wire = self.wires.get_mut(start.0);
        wire.is_some_and(|wire| wire.stage != Stage::Anonymous) && memory::is_readable(start)
    }

    /// Leaves in the garbage, of each block and its stand-in, only the stand-in of a lost block.
    pub fn hide_from_sparing(&self, garbage: &mut Condemned) {
        for (start, wire) in self.wires.iter().filter(|(_, wire)| wire.stand_in != 0) {
            let block = Object::containing(Address(start));
            let lost = block.filter(|&block| garbage.contains(block));
            if let Some(object) = lost.or_else(|| Object::containing(Address(wire.stand_in))) {
                garbage.remove(object, Flags::NONE);
            }
        }
    }

    /// Visits the blocks that were touched since [`Self::arm`].
    pub fn for_each_tripped(&mut self, mut visit: impl FnMut(Address)) {
        let is_reliable = self.control.test(CONTROL.base()) == Some(false);
        for (start, wire) in self.wires.iter_mut() {
            if wire.test(Address(start)) == Some(true) && is_reliable {
                wire.stage = Stage::Spent;
                visit(Address(start));
            }
        }
    }

    /// Arms the wires of the blocks that `is_lost` names.
    ///
    /// # Safety
    /// The collector must have done with reading the heap.
    pub unsafe fn arm(&mut self, _: &Stopped, mut is_lost: impl FnMut(Address) -> bool) {
        for (start, wire) in self.wires.iter_mut() {
            let start = Address(start);
            if wire.stage == Stage::Anonymous
                && self.mapped < MOST_MAPPED
                && is_lost(start)
                && Object::containing(start).is_some_and(|block| !block.is_altered())
            {
                altered::note_large_objects(Extent::new(start, PAGE));
                // SAFETY: the page is plain memory, and nobody runs.
                self.mapped += usize::from(unsafe { wire.map(start) }.is_ok());
            }
            // SAFETY: nobody runs.
            unsafe { wire.arm(start) };
        }
        if self.mapped > 0 && CONTROL.reserve(PAGE).is_ok() {
            // SAFETY: the page is ours.
            unsafe {
                if self.control.stage == Stage::Anonymous {
                    let _ = self.control.map(CONTROL.base());
                }
                self.control.arm(CONTROL.base());
            }
        }
    }
}

fn page_faults() -> Option<i64> {
    process::usage(libc::RUSAGE_THREAD).map(|usage| usage.ru_minflt + usage.ru_majflt)
}

impl Wire {
    /// Whether the page has been touched, if it was armed.
    fn test(&mut self, page: Address) -> Option<bool> {
        (self.stage == Stage::Armed).then(|| {
            self.stage = Stage::Mapped;
            let before = page_faults();
            memory::is_readable(page) && before.is_some() && page_faults() == before
        })
    }

    /// # Safety
    /// The page must be private, readable and writable, and nobody may be using it.
    unsafe fn map(&mut self, page: Address) -> Result<(), Errno> {
        let (extent, flags) = (Extent::new(page, PAGE), libc::MAP_PRIVATE | libc::MAP_FIXED);
        // SAFETY: the caller's promise; the file has all that the page had. A file for each page
        // keeps mappings from merging, and so a fault from mapping the neighbours.
        unsafe {
            let create = || syscall!(SYS_memfd_create, c"cgc".as_ptr(), libc::MFD_CLOEXEC);
            let copy = File::own(file::with_spare(create)? as i32);
            let contents = core::slice::from_raw_parts(page.as_ptr(), PAGE);
            file::write_all(copy.descriptor(), contents)?;
            self.contents = fingerprint::of_part(extent);
            memory::mmap(extent, memory::READ_WRITE, flags, copy.descriptor())?;
        }
        self.stage = Stage::Mapped;
        Ok(())
    }

    /// # Safety
    /// Nobody may be using the page.
    unsafe fn arm(&mut self, page: Address) {
        let extent = Extent::new(page, PAGE);
        // SAFETY: the page is readable, and what comes back in its place is the same.
        let is_dropped = || unsafe {
            fingerprint::of_part(extent) == self.contents
                && memory::advise(extent, libc::MADV_DONTNEED).is_ok()
        };
        if self.stage == Stage::Mapped && memory::is_readable(page) && is_dropped() {
            self.stage = Stage::Armed;
        }
    }
}
