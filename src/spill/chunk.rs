//! What spilling knows of each chunk, beyond the heap's own flags.

use crate::base::relaxed::{U8, U16, U32, Word};
use crate::base::{Address, Extent, Stopped};
use crate::heap::chunks::{self, ALTERED, ChunkFlags, ChunkTable, FILE_BACKED};
use crate::heap::{self, occupancy};
use crate::os::Errno;
use core::ops::Deref;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

pub const PARTS: usize = 8;

/// Written by the holder of the collector's lock.
pub struct Record {
    /// It is on its way to a file.
    is_chosen: AtomicBool,
    /// How often it has been written out.
    pub writes: U8,
    pub parts: [Part; PARTS],
    /// The number of its file, while it is spilled.
    pub file: U32,
    pub free_bytes: U32,
    /// A bit for each page that takes anonymous memory.
    pub own_pages: Word,
}

/// An eighth of a chunk. That is as long as most slabs, so it often holds one kind of object.
pub struct Part {
    pub fingerprint: U16,
    /// For how many collections that has stayed the same.
    pub quiet: U16,
}

// SAFETY: a record is all integers.
static RECORDS: ChunkTable<Record> = unsafe { ChunkTable::new() };

#[derive(Clone, Copy)]
pub struct Chunk {
    pub extent: Extent,
    pub flags: &'static ChunkFlags,
    record: &'static Record,
}

impl Deref for Chunk {
    type Target = Record;
    fn deref(&self) -> &Record {
        self.record
    }
}

impl Chunk {
    /// Makes records for the heap as it is. A chunk without one has never been chosen.
    pub fn cover_heap(_: &Stopped) -> Result<(), Errno> {
        RECORDS.cover(true, heap::boundary() - heap::extent().start)?;
        RECORDS.cover(false, heap::extent().end - heap::boundary())
    }

    /// Those that `extent`, a part of the heap, touches.
    pub fn within(extent: Extent) -> impl Iterator<Item = Self> {
        chunks::within(extent).filter_map(|(extent, flags)| {
            Some(Self {
                extent,
                flags,
                record: RECORDS.at(extent.start)?,
            })
        })
    }

    pub fn all() -> impl Iterator<Item = Self> {
        Self::within(heap::extent())
    }

    pub fn at(address: Address) -> Option<Self> {
        Self::within(Extent::new(address, 1)).next()
    }

    pub fn is_spilled(self) -> bool {
        self.flags.is(FILE_BACKED)
    }

    pub fn is_altered(self) -> bool {
        self.flags.is(ALTERED)
    }

    pub fn is_chosen(self) -> bool {
        self.record.is_chosen.load(SeqCst)
    }

    pub fn set_chosen(self, is_chosen: bool) {
        self.record.is_chosen.store(is_chosen, SeqCst);
    }

    /// As [`occupancy::bytes_in_use`]. The free bytes must have been [counted](Self::count_free).
    pub fn bytes_in_use(self, stopped: &Stopped) -> Option<usize> {
        occupancy::bytes_in_use(stopped, self.extent, self.free_bytes.get() as usize)
    }

    /// Sets `free_bytes` in every record.
    pub fn count_free(stopped: &Stopped) {
        Self::all().for_each(|chunk| chunk.free_bytes.set(0));
        occupancy::for_each_free(stopped, |span| {
            for chunk in Self::within(span) {
                let bytes = chunk.extent.intersect(span).len() as u32;
                chunk.free_bytes.set(chunk.free_bytes.get() + bytes);
            }
        });
    }
}
