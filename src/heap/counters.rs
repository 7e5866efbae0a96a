//! How many bytes the heap has in each state. Every other file may count here.

use crate::base::relaxed::Word;

/// The bytes in the spans of one space, changed under its lock.
pub struct SpanBytes {
    pub used: Word,
    /// Free, and still resident.
    pub dirty: Word,
    /// Free and mapped, but not resident.
    pub clean: Word,
    /// Free, but in file-backed chunks.
    pub stranded: Word,
}

pub static SMALL: SpanBytes = SpanBytes {
    used: Word::new(0),
    dirty: Word::new(0),
    clean: Word::new(0),
    stranded: Word::new(0),
};
pub static LARGE: SpanBytes = SpanBytes {
    used: Word::new(0),
    dirty: Word::new(0),
    clean: Word::new(0),
    stranded: Word::new(0),
};
/// The most that [`occupied`] may come to.
pub static CAP: Word = Word::new(0);
/// Clean memory that has come into use since the footprint last took note.
pub static COMMITTED: Word = Word::new(0);
/// Pages inside slabs that have been given back.
pub static THINNED: Word = Word::new(0);
static IN_USE: Word = Word::new(0);

/// Bytes in objects and caches: what survived the last collection, plus the net growth since.
#[inline]
pub fn in_use() -> usize {
    (IN_USE.get() as isize).max(0) as usize
}

pub fn count_in_use(change: isize) {
    IN_USE.add(change as usize);
}

pub fn set_in_use(bytes: usize) {
    IN_USE.set(bytes);
}

/// Bytes in slabs and large objects.
pub fn used() -> usize {
    SMALL.used.get() + LARGE.used.get()
}

/// The part of those that has not been given back.
pub fn occupied() -> usize {
    used().saturating_sub(THINNED.get())
}

pub fn dirty() -> usize {
    SMALL.dirty.get() + LARGE.dirty.get()
}

pub fn mapped() -> usize {
    used() + dirty() + SMALL.clean.get() + LARGE.clean.get()
}

pub fn has_room_for(bytes: usize) -> bool {
    occupied() + bytes <= CAP.get()
}
