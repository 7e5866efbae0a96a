//! A growable array that never moves. It lies in a region, so is never scanned as a root, and takes
//! one of a fixed number of slots until it is dropped.

use super::memory;
use super::region::Region;
use super::sys::Errno;
use crate::arch::{HUGE_PAGE, PAGE};
use crate::base::Extent;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

pub struct Table<T> {
    region: Region,
    memory: Extent,
    len: usize,
    items: PhantomData<T>,
}

fn grow(region: &Region, bytes: usize) -> Result<Extent, Errno> {
    region.reserve(bytes)?;
    if region.extent().len() >= 4 * HUGE_PAGE {
        memory::Hint::HugePages.give(region.extent());
    }
    Ok(region.extent())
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
            memory: Extent::EMPTY,
            len: 0,
            items: PhantomData,
        }
    }

    fn make_room(&mut self, len: usize) -> Result<(), Errno> {
        let bytes = len.saturating_mul(size_of::<T>());
        if bytes > self.memory.len() {
            self.memory = grow(&self.region, bytes)?;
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

    /// Lengthens the table to `len` without touching its memory.
    ///
    /// # Safety
    /// Zero must be a valid item, and the table must never have been longer than it is.
    pub unsafe fn extend_with_zeros(&mut self, len: usize) -> Result<(), Errno> {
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
        let Extent { start, end } = self.memory;
        // SAFETY: the pages are this table's, and it is empty.
        unsafe { memory::discard(Extent::between((start + bytes).align_up(PAGE), end)) };
    }

    fn first_item(&self) -> *mut T {
        NonNull::new(self.memory.start.as_ptr())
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
