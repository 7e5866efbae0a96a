//! The remembered set: the objects that spilled pages point to, other than tenured ones.
//!
//! An entry does not say which page points to it. It lasts until the object is freed or tenured.

use crate::base::{Address, Extent, KIB, Stopped, WORD};
use crate::heap::{self, Coverage, GRANULE, Object, old};
use crate::mark::{Marker, scan};
use crate::os::{Errno, Lock, Table, memory};

/// Only the holder of the collector's lock takes it.
pub static REMEMBERED: Lock<Remembered> = Lock::new(Remembered(Table::new()));

pub struct Remembered(Table<Address>);

/// Marks what the unread pages point to. A review reads them instead.
pub fn keep_remembered(marker: &mut dyn Marker, coverage: Coverage) {
    if !coverage.is_full() {
        REMEMBERED.lock().keep(marker);
    }
}

/// Forgets the garbage that a review has found, before its places are used again.
pub fn forget_remembered(_: &Stopped, is_garbage: impl Fn(Object) -> bool) {
    (REMEMBERED.lock().0).retain(|entry| target(entry).is_some_and(|it| !is_garbage(it)));
}

impl Remembered {
    /// Adds what `chunk` points to, also by words that lie across its ends.
    ///
    /// # Safety
    /// The chunk must be readable.
    pub unsafe fn add(&mut self, _: &Stopped, chunk: Extent) -> Result<(), Errno> {
        for edge in [chunk.start, chunk.end] {
            let mut seam = [0; 2 * (WORD - 1)];
            let copied = memory::copy(edge - (WORD - 1), &mut seam)?;
            self.add_pointers(&seam[..copied])?;
        }
        // SAFETY: the caller's promise.
        self.add_pointers(unsafe { core::slice::from_raw_parts(chunk.start.as_ptr(), chunk.len()) })
    }

    fn add_pointers(&mut self, bytes: &[u8]) -> Result<(), Errno> {
        let mut room = Ok(());
        let mut add = |address: Address| {
            if let Some(object) = target(address).filter(|it| it.state.get().is_allocated())
                && self.0.last() != Some(&object.extent.start)
            {
                room = room.and(self.0.push(object.extent.start));
            }
        };
        scan::for_each_pointer(bytes, heap::extent(), |word| {
            add(word);
            // As the marker does for a pointer to just before an array.
            if word.0 % GRANULE >= WORD {
                add(word.align_up(GRANULE));
            }
        });
        room
    }

    /// Drops repeated entries.
    pub fn compact(&mut self) {
        self.0.sort_unstable();
        let mut last = Address::NULL;
        self.0
            .retain(|entry| core::mem::replace(&mut last, entry) != entry);
    }

    /// Marks the objects, and forgets those that are gone.
    fn keep(&mut self, marker: &mut dyn Marker) {
        self.0.retain(|entry| {
            let object = target(entry).filter(|it| it.extent.start == entry);
            let object = object.filter(|it| it.state.get().pardoned().is_allocated());
            object.map(|it| marker.keep(it)).is_some()
        });
    }

    pub fn clear(&mut self) {
        self.0.release_beyond(16 * KIB);
    }
}

/// The object at `address`, unless it is tenured.
#[inline]
fn target(address: Address) -> Option<Object> {
    (!old::is_tenured(address)).then(|| Object::containing(address))?
}
