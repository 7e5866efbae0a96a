//! The shared memory through which the child answers: how far it has come, and a row of lists.

use crate::base::{Extent, WORD};
use crate::os::region::Region;
use crate::os::{Errno, PAGE, memory};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

static MEMORY: Region = Region::new();

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
pub enum Milestone {
    /// It has let go of the program's descriptors.
    Detached = 1,
    /// It has sent the unforked mappings, and goes no further if the pause has not read them all.
    Surveyed,
    Marking,
    /// It has sent its findings.
    Done,
}

/// One end. Each process has its own copy, and there is one channel at a time.
pub struct Channel {
    rest: Extent,
}

impl Channel {
    /// Only the pages that are used take memory.
    pub fn open(bytes: usize) -> Result<Self, Errno> {
        // A process that was forked during a cycle has the record of one.
        close();
        MEMORY.share(bytes.next_multiple_of(PAGE))?;
        Ok(Self {
            rest: Extent::between(MEMORY.base() + WORD, MEMORY.extent().end),
        })
    }

    /// Keeps it from the program's children.
    pub fn stop_sharing(&self) {
        // SAFETY: this advice does not change contents.
        let _ = unsafe { memory::advise(MEMORY.extent(), libc::MADV_DONTFORK) };
    }

    fn progress(&self) -> &AtomicU32 {
        // SAFETY: the first word is mapped while the channel is open, and serves nothing else.
        unsafe { AtomicU32::from_ptr(MEMORY.base().as_ptr()) }
    }

    pub fn announce(&self, progress: Milestone) {
        self.progress().store(progress as u32, Release);
    }

    pub fn has_reached(&self, progress: Milestone) -> bool {
        self.progress().load(Acquire) >= progress as u32
    }

    /// Sends the list of what `fill` passes to its argument.
    pub fn send<T: Copy>(&mut self, fill: impl FnOnce(&mut dyn FnMut(T))) -> Result<(), Errno> {
        const { assert!(align_of::<T>() == WORD) };
        let room = self.rest.len().checked_sub(WORD).ok_or(Errno::NO_MEMORY)? / size_of::<T>();
        let (items, mut count) = ((self.rest.start + WORD).as_ptr::<T>(), 0);
        fill(&mut |item| {
            if count < room {
                // SAFETY: the place is aligned, and lies in what is left of the memory.
                unsafe { items.add(count).write(item) };
            }
            count += 1;
        });
        if count > room {
            return Err(Errno::NO_MEMORY);
        }
        // SAFETY: as above.
        unsafe { self.rest.start.as_ptr::<usize>().write(count) };
        self.rest.start = self.rest.start + (WORD + count * size_of::<T>());
        Ok(())
    }

    /// # Safety
    /// The next list must have been sent and announced, and be of `T`.
    pub unsafe fn receive<T: Copy>(&mut self) -> &[T] {
        // SAFETY: the caller's promise.
        let list = unsafe {
            core::slice::from_raw_parts((self.rest.start + WORD).as_ptr(), self.rest.start.load())
        };
        self.rest.start = Extent::of(list).end;
        list
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        close();
    }
}

fn close() {
    if !MEMORY.extent().is_empty() {
        // SAFETY: no channel is open.
        unsafe { MEMORY.cut(MEMORY.extent()) };
    }
}
