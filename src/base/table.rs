//! A growable array that never moves, in memory that its storage supplies.

use super::address::Extent;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

/// Memory that grows in place.
///
/// # Safety
/// What `grow_to` returns must be writable, aligned for any item and used by nothing else, and
/// must start with what it returned before, contents and all. What is new must be zero.
pub unsafe trait Storage {
    type Error;
    const EMPTY: Self;

    /// Returns all the memory, which is at least `bytes` long.
    fn grow_to(&mut self, bytes: usize) -> Result<Extent, Self::Error>;

    /// May drop the contents beyond the first `bytes`.
    fn discard_beyond(&mut self, bytes: usize);
}

pub struct Table<T, S> {
    storage: S,
    memory: Extent,
    len: usize,
    items: PhantomData<T>,
}

impl<T: Copy, S: Storage> Default for Table<T, S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Copy, S: Storage> Table<T, S> {
    pub const fn new() -> Self {
        Self {
            storage: S::EMPTY,
            memory: Extent::EMPTY,
            len: 0,
            items: PhantomData,
        }
    }

    fn make_room(&mut self, len: usize) -> Result<(), S::Error> {
        let bytes = len.saturating_mul(size_of::<T>());
        if bytes > self.memory.len() {
            self.memory = self.storage.grow_to(bytes)?;
        }
        Ok(())
    }

    pub fn push(&mut self, item: T) -> Result<(), S::Error> {
        self.extend_from_slice(&[item])
    }

    #[inline]
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<(), S::Error> {
        self.make_room(self.len + items.len())?;
        // SAFETY: there is room, and `items` cannot borrow from `self`.
        unsafe {
            self.first_item()
                .add(self.len)
                .copy_from_nonoverlapping(items.as_ptr(), items.len())
        };
        self.len += items.len();
        Ok(())
    }

    pub fn resize(&mut self, len: usize, filler: T) -> Result<(), S::Error> {
        self.make_room(len)?;
        for index in self.len..len {
            // SAFETY: there is room.
            unsafe { self.first_item().add(index).write(filler) };
        }
        self.len = len;
        Ok(())
    }

    /// Lengthens the table to `len` without touching its memory.
    ///
    /// # Safety
    /// Zero must be a valid item, and the table must never have been longer than it is.
    pub unsafe fn extend_with_zeros(&mut self, len: usize) -> Result<(), S::Error> {
        self.make_room(len)?;
        self.len = self.len.max(len);
        Ok(())
    }

    pub fn retain(&mut self, mut stays: impl FnMut(T) -> bool) {
        let mut kept = 0;
        for index in 0..self.len() {
            self[kept] = self[index];
            kept += usize::from(stays(self[kept]));
        }
        self.truncate(kept);
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Empties the table and gives back its pages beyond the first `bytes`.
    pub fn release_beyond(&mut self, bytes: usize) {
        self.len = 0;
        self.storage.discard_beyond(bytes);
    }

    fn first_item(&self) -> *mut T {
        NonNull::new(self.memory.start.as_ptr())
            .unwrap_or(NonNull::dangling())
            .as_ptr()
    }
}

impl<S: Storage> Table<Extent, S> {
    /// Sorts the ranges and joins those that touch, as [`Extent::without`] needs them.
    pub fn sort_and_join(&mut self) {
        self.sort_unstable();
        let mut kept = 0;
        for index in 0..self.len {
            let next = self[index];
            if kept > 0 && next.start <= self[kept - 1].end {
                self[kept - 1].end = next.end.max(self[kept - 1].end);
            } else if !next.is_empty() {
                self[kept] = next;
                kept += 1;
            }
        }
        self.len = kept;
    }
}

impl<T: Copy, S: Storage> Deref for Table<T, S> {
    type Target = [T];
    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` items are mapped and written.
        unsafe { core::slice::from_raw_parts(self.first_item(), self.len) }
    }
}

impl<T: Copy, S: Storage> DerefMut for Table<T, S> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { core::slice::from_raw_parts_mut(self.first_item(), self.len) }
    }
}
