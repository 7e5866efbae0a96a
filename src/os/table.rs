//! A growable array that needs no `malloc`, never moves, and is never scanned as a root.
//! Tables live in statics: each takes one of a few dozen slots for the life of the process.

use super::zone::Region;
use super::{Errno, Extent, HUGE_PAGE, PAGE, memory};
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

pub struct Table<T> {
    region: Region,
    len: usize,
    capacity: usize,
    items: PhantomData<T>,
}

impl<T: Copy> Default for Table<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Copy> Table<T> {
    pub const fn new() -> Self {
        Self {
            region: Region::new(),
            len: 0,
            capacity: 0,
            items: PhantomData,
        }
    }

    fn make_room(&mut self, len: usize) -> Result<(), Errno> {
        if len > self.capacity {
            self.region.reserve(len.saturating_mul(size_of::<T>()))?;
            self.capacity = self.region.extent().len() / size_of::<T>();
            if self.region.extent().len() >= 4 * HUGE_PAGE {
                memory::prefer_huge_pages(self.region.extent());
            }
        }
        Ok(())
    }

    pub fn push(&mut self, item: T) -> Result<(), Errno> {
        self.extend_from_slice(&[item])
    }

    #[inline]
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<(), Errno> {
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

    pub fn resize(&mut self, len: usize, filler: T) -> Result<(), Errno> {
        self.make_room(len)?;
        for index in self.len..len {
            // SAFETY: there is room.
            unsafe { self.first_item().add(index).write(filler) };
        }
        self.len = len;
        Ok(())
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
        let extent = self.region.extent();
        // SAFETY: the table is empty.
        unsafe {
            memory::discard(Extent::between(
                (extent.start + bytes).align_up(PAGE),
                extent.end,
            ))
        };
    }

    fn first_item(&self) -> *mut T {
        NonNull::new(self.region.base().as_ptr())
            .unwrap_or(NonNull::dangling())
            .as_ptr()
    }
}

impl Table<Extent> {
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

impl<T: Copy> Deref for Table<T> {
    type Target = [T];
    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` items are mapped and written.
        unsafe { core::slice::from_raw_parts(self.first_item(), self.len) }
    }
}

impl<T: Copy> DerefMut for Table<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { core::slice::from_raw_parts_mut(self.first_item(), self.len) }
    }
}
