//! Which *chunks* of the heap are spilled. `collect/spill` decides that, and states the invariant.
//!
//! The table exists only with `CGC_SPILL`. Without it no chunk has a record, and none is spilled.

use super::layout::boundary;
use crate::base::relaxed::{Flag, U8, U16, U32, Word};
use crate::base::{Address, Extent, KIB};
use crate::os::Errno;
use crate::os::region::Region;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::SeqCst;

/// 64 pages, whose state bytes are whole pages too.
pub const CHUNK_BYTES: usize = 256 * KIB;
pub const PARTS: usize = 8;

/// Its pages may be those of a file.
pub const SPILLED: u8 = 1;
/// It is on its way to a file.
pub const CHOSEN: u8 = 2;
/// Its pages have been asked to be more than plain memory, so it is left as it is.
pub const BARRED: u8 = 4;
/// That happened while it was spilled, so it cannot be brought back.
pub const STUCK: u8 = 8;
/// The reason for its bar does not show in /proc.
pub const LASTING: u8 = 16;
/// Its bar goes, unless /proc shows a reason.
pub(super) const DOUBTED: u8 = 32;

/// All but the flags belong to the holder of the collector's lock.
pub struct Chunk {
    flags: AtomicU8,
    /// How often it has been written out.
    pub writes: U8,
    pub parts: [Part; PARTS],
    /// The number of its file, while it is spilled.
    pub file: U32,
    pub free_bytes: U32,
    /// A bit for each page that takes anonymous memory.
    pub own_pages: Word,
}

/// An eighth of a chunk. That is as long as most blocks, so it often holds one kind of object.
pub struct Part {
    pub fingerprint: U16,
    /// For how many collections that has stayed the same.
    pub quiet: U16,
}

/// What there is to know of one space.
struct Side {
    /// A record for each chunk, from the boundary outwards.
    records: Region,
    spilled_bytes: Word,
}

static SIDES: [Side; 2] = [const {
    Side {
        records: Region::new(),
        spilled_bytes: Word::new(0),
    }
}; 2];
/// The bytes in the spilled chunks of the large and of the small space.
pub const BYTES: [&Word; 2] = [&SIDES[0].spilled_bytes, &SIDES[1].spilled_bytes];
static IS_ENABLED: Flag = Flag::new(false);

/// Must come before the heap has any memory.
pub fn enable() {
    IS_ENABLED.set(true);
}

#[inline]
pub extern "C" fn is_enabled() -> bool {
    IS_ENABLED.get()
}

/// Makes records for the first `bytes` of a space, whose lock must be held.
pub(super) fn cover(is_small: bool, bytes: usize) -> Result<(), Errno> {
    if !is_enabled() {
        return Ok(());
    }
    let records = &SIDES[usize::from(is_small)].records;
    records.reserve(bytes.div_ceil(CHUNK_BYTES) * size_of::<Chunk>())
}

#[inline]
fn side_of(address: Address) -> &'static Side {
    &SIDES[usize::from(address < boundary())]
}

#[inline]
pub fn chunk_at(address: Address) -> Option<&'static Chunk> {
    let index = (address - boundary()).min(boundary() - 1 - address) / CHUNK_BYTES;
    let records = &side_of(address).records;
    // SAFETY: the record is mapped for good, and zeroes make a valid one.
    (index < records.extent().len() / size_of::<Chunk>())
        .then(|| unsafe { &*records.base().as_ptr::<Chunk>().add(index) })
}

/// The chunks that `extent`, a part of the heap, touches.
pub fn chunks(extent: Extent) -> impl Iterator<Item = (Extent, &'static Chunk)> {
    let whole = match is_enabled() && !extent.is_empty() {
        true => extent.widen_to(CHUNK_BYTES),
        false => Extent::EMPTY,
    };
    whole
        .pieces(CHUNK_BYTES)
        .filter_map(|chunk| Some((chunk, chunk_at(chunk.start)?)))
}

impl Chunk {
    #[inline]
    pub fn is(&self, any_of: u8) -> bool {
        self.flags.load(SeqCst) & any_of != 0
    }

    /// Returns the flags from before.
    pub fn set(&self, flags: u8) -> u8 {
        self.flags.fetch_or(flags, SeqCst)
    }

    pub fn clear(&self, flags: u8) {
        self.flags.fetch_and(!flags, SeqCst);
    }

    /// Returns the flags from before.
    pub(super) fn update(&self, change: impl Fn(u8) -> u8) -> u8 {
        let (Ok(before) | Err(before)) =
            (self.flags).fetch_update(SeqCst, SeqCst, |flags| Some(change(flags)));
        before
    }
}

/// The world must be stopped.
pub fn set_spilled(chunk: Extent, is_spilled: bool) {
    let Some(record) = chunk_at(chunk.start).filter(|it| it.is(SPILLED) != is_spilled) else {
        return;
    };
    let bytes = &side_of(chunk.start).spilled_bytes;
    if is_spilled {
        record.set(SPILLED);
        bytes.add(CHUNK_BYTES);
    } else {
        record.clear(SPILLED);
        bytes.sub(CHUNK_BYTES);
    }
}

#[inline]
pub fn bytes() -> [usize; 2] {
    BYTES.map(Word::get)
}

#[inline]
pub fn is_any() -> bool {
    bytes() != [0; 2]
}

#[inline]
pub fn contains(address: Address) -> bool {
    chunk_at(address).is_some_and(|chunk| chunk.is(SPILLED))
}

#[inline]
pub fn overlaps(extent: Extent) -> bool {
    is_any() && chunks(extent).any(|(_, chunk)| chunk.is(SPILLED))
}

/// Cuts `extent` into its longest parts that are all spilled or all not, and says which.
pub fn runs(mut extent: Extent) -> impl Iterator<Item = (Extent, bool)> {
    core::iter::from_fn(move || {
        let is_spilled = (!extent.is_empty()).then(|| contains(extent.start))?;
        let other = chunks(extent).find(|(_, chunk)| chunk.is(SPILLED) != is_spilled);
        let end = other.map_or(extent.end, |(chunk, _)| chunk.start);
        let start = core::mem::replace(&mut extent.start, end);
        Some((Extent::between(start, end), is_spilled))
    })
}
