//! Where cgc's own memory lies.
//!
//! The heap sits round a boundary whose address bytes 4 and 5 are a pair that no valid UTF-8 text
//! contains: a lead byte, then a control character. Each table has a slot of its own in a remote
//! part of the address space, so it grows without moving. Nothing is reserved ahead of use, which
//! keeps `ulimit -v` meaningful. Every range mapped here is on record, so that none is scanned as
//! a root.

use super::sys::Errno;
use super::{memory, process};
use crate::arch::{HUGE_PAGE, PAGE};
use crate::base::relaxed::Word;
use crate::base::{Address, Extent};
use core::num::NonZeroUsize;
use once_cell::race::OnceNonZeroUsize;

const HEAP_BASE: usize = 0x1CD0 << 32;
const TABLES_BASE: usize = 0x2000 << 32;
const SLOT_BYTES: usize = 1 << 37;
const SLOTS: usize = 128;
const FIRST_STEP: usize = 4 * PAGE;

struct Record {
    start: Word,
    end: Word,
    /// One if its region has been dropped.
    vacant: Word,
}

static RECORDS: [Record; SLOTS] = [const {
    Record {
        start: Word::new(0),
        end: Word::new(0),
        vacant: Word::new(0),
    }
}; SLOTS];
static CLAIMED: Word = Word::new(0);

/// The same bits for every caller.
fn random() -> usize {
    static BITS: OnceNonZeroUsize = OnceNonZeroUsize::new();
    BITS.get_or_init(|| NonZeroUsize::MIN | process::random())
        .get()
}

/// A random boundary for the heap. It keeps clear of multiples of 4 GiB, which any small number
/// beside a run of zeros would point at.
pub fn heap_boundary() -> Address {
    let (four_gibs, huge_pages) = ((random() >> 8) % 16, 512 + (random() >> 16) % 1024);
    Address(HEAP_BASE + (four_gibs << 32) + huge_pages * HUGE_PAGE)
}

/// Every range that a [`Region`] has mapped.
pub fn own_extents() -> impl Iterator<Item = Extent> {
    RECORDS
        .iter()
        .take(CLAIMED.get())
        .map(Record::extent)
        .filter(|extent| !extent.is_empty())
}

impl Record {
    fn extent(&self) -> Extent {
        Extent::between(Address(self.start.get()), Address(self.end.get()))
    }
}

/// Zeroed memory that grows in place. Its owner keeps calls that resize it from overlapping.
pub struct Region {
    /// One more than the index of the record; zero before first use.
    record: Word,
    base: Word,
}

impl Region {
    pub const fn new() -> Self {
        Self {
            record: Word::new(0),
            base: Word::new(0),
        }
    }

    /// The fixed point that the region grows from.
    #[inline(always)]
    pub fn base(&self) -> Address {
        Address(self.base.get())
    }

    pub fn extent(&self) -> Extent {
        self.record().map_or(Extent::EMPTY, Record::extent)
    }

    /// The `index`th `T` from the base, if it is mapped.
    ///
    /// # Safety
    /// Zeroes must make a valid `T`, and the region must hold nothing else and never shrink.
    #[inline]
    pub unsafe fn item<T>(&self, index: usize) -> Option<&T> {
        // SAFETY: the caller's promise.
        (index < self.extent().len() / size_of::<T>())
            .then(|| unsafe { &*self.base().as_ptr::<T>().add(index) })
    }

    fn record(&self) -> Option<&'static Record> {
        RECORDS.get(self.record.get().wrapping_sub(1))
    }

    /// Fixes the base, or with `None` takes the next table slot. Only the first call counts.
    pub fn place(&self, base: Option<Address>) -> Result<(), Errno> {
        if self.record.get() == 0 {
            let mut used = RECORDS.iter().take(CLAIMED.get());
            let vacant = used.position(|record| record.vacant.replace_if(1, 0));
            let index = vacant.unwrap_or_else(|| CLAIMED.add(1));
            let record = RECORDS.get(index).ok_or(Errno::NO_MEMORY)?;
            // Slots start at unlike offsets so that their first lines use unlike cache sets.
            let offset = ((random() >> 32) % (1 << 20) + index) * PAGE;
            let base = base.map_or(TABLES_BASE + index * SLOT_BYTES + offset, |base| base.0);
            record.start.set(base);
            record.end.set(base);
            self.base.set(base);
            self.record.set(index + 1);
        }
        Ok(())
    }

    /// Makes the first `bytes` of a table usable.
    pub fn reserve(&self, bytes: usize) -> Result<(), Errno> {
        let mapped = self.extent().len();
        if bytes <= mapped {
            return Ok(());
        }
        if bytes > SLOT_BYTES / 2 {
            return Err(Errno::NO_MEMORY);
        }
        self.place(None)?;
        let generous = bytes.max(mapped + mapped / 4).next_multiple_of(FIRST_STEP);
        self.resize(Extent::new(self.base(), generous))
    }

    /// Gives an empty region `bytes` that are shared with children.
    pub fn share(&self, bytes: usize) -> Result<(), Errno> {
        if bytes > SLOT_BYTES / 2 {
            return Err(Errno::NO_MEMORY);
        }
        self.place(None)?;
        memory::map_shared(Extent::new(self.base(), bytes))?;
        self.claim_up_to(self.base() + bytes);
        Ok(())
    }

    /// Grows a placed region at either end until it includes `wanted`.
    pub fn resize(&self, wanted: Extent) -> Result<(), Errno> {
        let record = self.record().ok_or(Errno::INVALID)?;
        let current = record.extent();
        if wanted.start < current.start {
            memory::map(Extent::between(wanted.start, current.start))?;
            record.start.set(wanted.start.0);
        }
        if wanted.end > current.end {
            memory::map(Extent::between(current.end, wanted.end))?;
            record.end.set(wanted.end.0);
        }
        Ok(())
    }

    /// Counts the addresses up to `end` as the region's, without mapping them.
    pub fn claim_up_to(&self, end: Address) {
        RECORDS[self.record.get() - 1].end.raise_to(end.0);
    }

    /// Unmaps `part`, which lies at one end.
    ///
    /// # Safety
    /// Nothing may use `part`.
    pub unsafe fn cut(&self, part: Extent) -> bool {
        let record = &RECORDS[self.record.get() - 1];
        // SAFETY: the caller's promise.
        let unmapped = unsafe { memory::unmap(part) };
        if unmapped && part.start < self.base() {
            record.start.set(part.end.0);
        } else if unmapped {
            record.end.set(part.start.0);
        }
        unmapped
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        let extent = self.extent();
        // SAFETY: the owner is gone.
        if self.record.get() > 0 && (extent.is_empty() || unsafe { memory::unmap(extent) }) {
            let record = &RECORDS[self.record.get() - 1];
            record.end.set(extent.start.0);
            record.vacant.set(1);
        }
    }
}
