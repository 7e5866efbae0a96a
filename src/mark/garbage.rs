//! What goes into marking, and what comes out, whichever way it is done.

use crate::base::{Address, Extent};
use crate::heap::origin::Origin;
use crate::heap::state::Flags;
use crate::heap::{Coverage, Object};

/// Takes roots.
pub trait Marker {
    /// Marks what the words in `range` point at. The range is not read after this returns.
    ///
    /// # Safety
    /// The pages that `range` touches must be readable.
    unsafe fn scan(&mut self, range: Extent);

    /// Marks an object although nothing may point at it.
    fn keep(&mut self, object: Object);

    /// Marks what `word` points at.
    fn scan_word(&mut self, word: usize) {
        let words = [Address(word)];
        // SAFETY: a local is readable. It is read through its address, so it must be in memory.
        unsafe { self.scan(Extent::of(core::hint::black_box(&words))) }
    }
}

/// The objects that nothing points to. Judges may take some out, and what is left becomes free space.
pub trait Garbage {
    /// Its exact size.
    fn bytes(&self) -> usize;

    /// That of the marking which found it.
    fn coverage(&self) -> Coverage;

    /// Visits the members that the program has not freed, other than those of origins that are known
    /// to leak.
    fn for_each_watched(&self, visit: impl FnMut(Object, Origin));

    /// Takes out an object if it is a member, but not what it points to. It gains `flags`.
    fn remove(&mut self, object: Object, flags: Flags);

    /// Takes out every member, as [`Self::remove`] does.
    fn remove_all(&mut self, flags: Flags);

    /// Takes out up to `limit` bytes of what `objects` lead to, and tells whether that was all.
    fn remove_reachable(&mut self, objects: impl Iterator<Item = Extent>, limit: usize) -> bool;

    /// Takes out what the program has not freed of the origins that `is_kept`, and all it leads to.
    fn remove_origins(&mut self, is_kept: impl Fn(Origin) -> bool);
}
