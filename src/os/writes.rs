//! Learning which pages have been written, from the kernel. Needs Linux 6.7.
//!
//! A `userfaultfd` protects pages, and the kernel itself lifts the protection at the first write,
//! also its own on the program's behalf. Nobody handles a fault, so the program cannot tell.

use super::file::File;
use super::sys::Errno;
use crate::base::Extent;
use crate::base::relaxed::Flag;
use crate::syscall;

pub const API: u32 = 0xC018_AA3F;
pub const REGISTER: u32 = 0xC020_AA00;
pub const UNREGISTER: u32 = 0x8010_AA01;
pub const PROTECT: u32 = 0xC018_AA06;

static PROGRAM_HAS_OWN: Flag = Flag::new(false);

/// A mapping can belong to only one `userfaultfd`, so a program that has one keeps the field.
pub extern "C" fn note_programs_own() {
    PROGRAM_HAS_OWN.set(true);
}

pub fn program_has_own() -> bool {
    PROGRAM_HAS_OWN.get()
}

/// Tracking ends when it is dropped. [`super::pages::PageMap::take_written`] reads the result.
pub struct WriteTracker(File);

impl WriteTracker {
    pub fn open() -> Result<Self, Errno> {
        const USER_MODE_ONLY: i32 = 1;
        const VERSION: usize = 0xAA;
        const UNPOPULATED_AND_ASYNC: usize = 1 << 13 | 1 << 15;
        // SAFETY: it only makes a descriptor.
        let descriptor = unsafe { syscall!(SYS_userfaultfd, libc::O_CLOEXEC | USER_MODE_ONLY) }?;
        let tracker = Self(File::own(descriptor as i32));
        tracker
            .request(API, [VERSION, UNPOPULATED_AND_ASYNC, 0, 0])
            .map(|()| tracker)
    }

    fn request(&self, request: u32, mut words: [usize; 4]) -> Result<(), Errno> {
        // SAFETY: no request has more words, and none changes what the program sees of its memory.
        unsafe { syscall!(SYS_ioctl, self.0.descriptor(), request, words.as_mut_ptr()) }.map(drop)
    }

    /// Pages that are new to it count as written.
    pub fn add(&self, pages: Extent) -> Result<(), Errno> {
        const WRITE_PROTECT: usize = 2;
        let added = self.request(REGISTER, [pages.start.0, pages.len(), WRITE_PROTECT, 0]);
        if added == Err(Errno(libc::EBUSY)) {
            note_programs_own();
        }
        added
    }

    /// Makes them count as written again.
    pub fn unprotect(&self, pages: Extent) -> Result<(), Errno> {
        self.request(PROTECT, [pages.start.0, pages.len(), 0, 0])
    }

    /// Declines beside a `userfaultfd` of the program's, whose pages many kernels would remove as well.
    pub fn remove(&self, pages: Extent) -> Result<(), Errno> {
        if program_has_own() {
            return Err(Errno(libc::EBUSY));
        }
        self.request(UNREGISTER, [pages.start.0, pages.len(), 0, 0])
    }
}
