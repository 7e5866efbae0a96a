//! *Chunks*: the units in which parts of the heap can be *file-backed*, at the addresses that they have.
//!
//! Such pages neither read as zero once discarded nor can be moved, and reading one may wait for a
//! disk. So the heap leaves them alone. There is no table, and no such chunk, until [`enable`].

use super::counters;
use super::layout::boundary;
use crate::base::relaxed::{Flag, Word};
use crate::base::{Address, Extent, KIB, Stopped};
use crate::os::region::Region;
use crate::os::{Errno, memory};
use core::marker::PhantomData;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::SeqCst;

/// 64 pages, whose state bytes are whole pages too.
pub const CHUNK_BYTES: usize = 256 * KIB;

/// Its pages may be those of a file.
pub const FILE_BACKED: u8 = 1;
/// The program has asked its pages to be more than plain memory, so it must stay as it is.
pub const ALTERED: u8 = 2;
/// That happened to the file's pages, so it can never be plain again.
pub const ALTERED_ON_FILE: u8 = 4;
/// The change does not show in /proc.
pub const UNLISTED: u8 = 8;
/// It counts as plain again, unless /proc shows a change.
pub(super) const UNCONFIRMED: u8 = 16;

pub struct ChunkFlags(AtomicU8);

impl ChunkFlags {
    #[inline]
    pub fn is(&self, any_of: u8) -> bool {
        self.0.load(SeqCst) & any_of != 0
    }

    /// Returns the flags from before.
    pub fn update(&self, change: impl Fn(u8) -> u8) -> u8 {
        let (Ok(before) | Err(before)) = self.0.fetch_update(SeqCst, SeqCst, |it| Some(change(it)));
        before
    }
}

/// A record for each chunk of the large and of the small space, from the boundary outwards.
pub struct ChunkTable<T>([Region; 2], PhantomData<T>);

impl<T> ChunkTable<T> {
    /// # Safety
    /// Zeroes must make a valid `T`.
    pub const unsafe fn new() -> Self {
        Self([Region::new(), Region::new()], PhantomData)
    }

    /// Makes records for the first `bytes` of a space. Calls for one space must not overlap.
    pub fn cover(&self, is_small: bool, bytes: usize) -> Result<(), Errno> {
        self.0[usize::from(is_small)].reserve(bytes.div_ceil(CHUNK_BYTES) * size_of::<T>())
    }

    /// Makes all records zero, and gives their memory back. Their fields must be atomic.
    pub fn clear(&self) {
        for records in &self.0 {
            // SAFETY: zeroes make valid records, which change only through atomic cells.
            unsafe { memory::discard(records.extent()) }
        }
    }

    #[inline]
    pub fn at(&self, address: Address) -> Option<&T> {
        let index = (address - boundary()).min(boundary() - 1 - address) / CHUNK_BYTES;
        // SAFETY: the record is mapped for good, and zeroes make a valid one.
        unsafe { self.0[usize::from(address < boundary())].item(index) }
    }
}

// SAFETY: zero is no flag.
pub(super) static FLAGS: ChunkTable<ChunkFlags> = unsafe { ChunkTable::new() };
/// In the file-backed chunks of the large and of the small space.
static BYTES: [Word; 2] = [const { Word::new(0) }; 2];
static IS_ENABLED: Flag = Flag::new(false);

/// The terms of [`used_bytes`], which `cgc status` adds up for itself.
pub static ADDED: [&Word; 2] = [&BYTES[0], &BYTES[1]];
pub static SUBTRACTED: [&Word; 2] = [&counters::LARGE.stranded, &counters::SMALL.stranded];

/// Must come before the heap has any memory.
pub fn enable() {
    IS_ENABLED.set(true);
}

#[inline]
pub extern "C" fn are_enabled() -> bool {
    IS_ENABLED.get()
}

/// The chunks that `extent`, a part of the heap, touches.
pub fn within(extent: Extent) -> impl Iterator<Item = (Extent, &'static ChunkFlags)> {
    let whole = match are_enabled() && !extent.is_empty() {
        true => extent.widen_to(CHUNK_BYTES),
        false => Extent::EMPTY,
    };
    whole
        .pieces(CHUNK_BYTES)
        .filter_map(|chunk| Some((chunk, FLAGS.at(chunk.start)?)))
}

pub fn set_file_backed(_: &Stopped, chunk: Extent, is_backed: bool) {
    let Some(flags) = FLAGS
        .at(chunk.start)
        .filter(|it| it.is(FILE_BACKED) != is_backed)
    else {
        return;
    };
    flags.update(|it| it ^ FILE_BACKED);
    let change = if is_backed {
        CHUNK_BYTES
    } else {
        CHUNK_BYTES.wrapping_neg()
    };
    BYTES[usize::from(chunk.start < boundary())].add(change);
}

/// The size of the file-backed chunks, in the large and in the small space.
#[inline]
pub fn bytes() -> [usize; 2] {
    ADDED.map(Word::get)
}

/// The part of those that is in large objects, and in slabs.
pub fn used_bytes() -> [usize; 2] {
    [0, 1].map(|space| ADDED[space].get().saturating_sub(SUBTRACTED[space].get()))
}

/// The part that is free, and cannot be used yet.
#[inline]
pub fn stranded_bytes() -> usize {
    SUBTRACTED[0].get() + SUBTRACTED[1].get()
}

#[inline]
pub fn any_is_file_backed() -> bool {
    bytes() != [0; 2]
}

#[inline]
pub fn is_file_backed(address: Address) -> bool {
    FLAGS.at(address).is_some_and(|it| it.is(FILE_BACKED))
}

#[inline]
pub fn overlaps_file(extent: Extent) -> bool {
    any_is_file_backed() && within(extent).any(|(_, flags)| flags.is(FILE_BACKED))
}

/// Cuts `extent` into its longest parts that are all file-backed or all not, and says which.
pub fn runs(mut extent: Extent) -> impl Iterator<Item = (Extent, bool)> {
    core::iter::from_fn(move || {
        let is_backed = (!extent.is_empty()).then(|| is_file_backed(extent.start))?;
        let other = within(extent).find(|(_, flags)| flags.is(FILE_BACKED) != is_backed);
        let end = other.map_or(extent.end, |(chunk, _)| chunk.start);
        let start = core::mem::replace(&mut extent.start, end);
        Some((Extent::between(start, end), is_backed))
    })
}

pub fn file_backed_runs(extent: Extent) -> impl Iterator<Item = Extent> {
    let searched = any_is_file_backed().then_some(extent);
    runs(searched.unwrap_or_default()).filter_map(|(run, is_backed)| is_backed.then_some(run))
}

pub fn runs_in_memory(extent: Extent) -> impl Iterator<Item = Extent> {
    runs(extent).filter_map(|(run, is_backed)| (!is_backed).then_some(run))
}
