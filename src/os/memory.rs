//! Mapping, returning and safely reading memory.

use super::sys::Errno;
use super::{file, process};
use crate::arch::PAGE;
use crate::base::{Address, Extent, WORD};
use crate::syscall;

pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
const ANONYMOUS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;

/// Maps the start of the file at `descriptor`, or with `MAP_ANONYMOUS` zeroes, and returns where.
///
/// # Safety
/// With `MAP_FIXED`, nothing may rely on the pages that are replaced.
pub unsafe fn mmap(
    place: Extent,
    protection: i32,
    flags: i32,
    descriptor: i32,
) -> Result<Extent, Errno> {
    let (start, len) = (place.start.0, place.len());
    // SAFETY: the caller's promise.
    unsafe { syscall!(SYS_mmap, start, len, protection, flags, descriptor) }
        .map(|start| Extent::new(Address(start), len))
}

/// # Safety
/// The advice must not change contents that anything relies on.
pub unsafe fn advise(extent: Extent, advice: i32) -> Result<(), Errno> {
    // SAFETY: the caller's promise.
    unsafe { syscall!(SYS_madvise, extent.start.0, extent.len(), advice) }.map(drop)
}

/// Maps zeroed memory at exactly `extent`; fails if anything is there.
pub fn map(extent: Extent) -> Result<(), Errno> {
    map_as(extent, ANONYMOUS)
}

/// As [`map`], for memory that is shared with children and may stay mostly unused.
pub fn map_shared(extent: Extent) -> Result<(), Errno> {
    map_as(
        extent,
        libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE,
    )
}

fn map_as(extent: Extent, kind: i32) -> Result<(), Errno> {
    let flags = kind | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: NOREPLACE leaves existing mappings alone.
    let placed = unsafe { mmap(extent, READ_WRITE, flags, -1) }?;
    if placed.start != extent.start {
        // SAFETY: a kernel that takes the address as a mere hint has just made this mapping.
        unsafe { unmap(placed) };
        return Err(Errno(libc::EEXIST));
    }
    Ok(())
}

/// # Safety
/// The pages must be ours and unused.
pub unsafe fn unmap(extent: Extent) -> bool {
    // SAFETY: the caller's promise.
    unsafe { syscall!(SYS_munmap, extent.start.0, extent.len()) }.is_ok()
}

/// Replaces the pages with fresh ones, dropping any protection, lock or advice put on them.
///
/// # Safety
/// The pages must be ours and unused.
pub unsafe fn renew(extent: Extent) -> Result<(), Errno> {
    // SAFETY: the caller's promise.
    unsafe { mmap(extent, READ_WRITE, ANONYMOUS | libc::MAP_FIXED, -1) }.map(drop)
}

/// Gives the pages back to the kernel. They read as zero afterwards, whatever goes wrong.
///
/// # Safety
/// The pages must be ours, writable and unused.
pub unsafe fn discard(extent: Extent) {
    // SAFETY: the caller's promise. DONTNEED refuses locked pages, which renewing unlocks.
    unsafe {
        if !extent.is_empty()
            && advise(extent, libc::MADV_DONTNEED).is_err()
            && renew(extent).is_err()
        {
            extent.fill(0);
        }
    }
}

/// Moves the pages of `from` to `to` without copying; `from` stays mapped and reads as zero.
///
/// # Safety
/// Both ranges must be ours, and `to` unused.
pub unsafe fn move_pages(from: Extent, to: Address) -> bool {
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
    let len = from.len();
    // SAFETY: the caller's promise.
    let moved = unsafe { syscall!(SYS_mremap, from.start.0, len, len, flags, to.0) }.is_ok();
    if !moved {
        // The kernel may have unmapped the destination before it gave up.
        let _ = map(Extent::new(to, len));
    }
    moved
}

/// Moves a mapping to `to`, which may be longer. Only the difference counts against limits.
///
/// # Safety
/// Both ranges must be ours, and `to` unused.
pub unsafe fn move_mapping(from: Extent, to: Extent) -> Result<(), Errno> {
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    // SAFETY: the caller's promise.
    unsafe {
        syscall!(
            SYS_mremap,
            from.start.0,
            from.len(),
            to.len(),
            flags,
            to.start.0
        )
    }
    .map(drop)
}

/// Has the kernel evict the pages, from Linux 5.4 on.
pub fn page_out(extent: Extent) {
    // SAFETY: this advice does not change contents.
    let _ = unsafe { advise(extent, libc::MADV_PAGEOUT) };
}

/// Advice that does not change contents.
pub enum Hint {
    HugePages = libc::MADV_HUGEPAGE as isize,
    /// The huge pages that exist stay.
    NoMoreHugePages = libc::MADV_NOHUGEPAGE as isize,
    /// Makes huge pages of small ones now.
    Collapse = 25,
    ReadAhead = libc::MADV_WILLNEED as isize,
    /// For a file's mapping: a fault reads its own page alone.
    NoReadAhead = libc::MADV_RANDOM as isize,
}

impl Hint {
    pub fn give(self, extent: Extent) {
        // SAFETY: no hint changes contents.
        let _ = unsafe { advise(extent, self as i32) };
    }
}

/// # Safety
/// Nothing may touch the pages in a way that the new protection forbids.
pub unsafe fn protect(extent: Extent, protection: i32) -> Result<(), Errno> {
    // SAFETY: the caller's promise.
    unsafe { syscall!(SYS_mprotect, extent.start.0, extent.len(), protection) }.map(drop)
}

/// Fails with `ENOMEM` if any page is not mapped.
pub fn check_mapped(extent: Extent) -> Result<(), Errno> {
    // SAFETY: an asynchronous sync does nothing but check the range.
    unsafe { syscall!(SYS_msync, extent.start.0, extent.len(), libc::MS_ASYNC) }.map(drop)
}

/// Whether any page is locked.
pub fn has_lock(extent: Extent) -> Result<bool, Errno> {
    // SAFETY: without `MS_SYNC` the call does nothing but check the range.
    match unsafe { syscall!(SYS_msync, extent.start.0, extent.len(), libc::MS_INVALIDATE) } {
        Ok(_) | Err(Errno::NO_MEMORY) => Ok(false),
        Err(Errno(libc::EBUSY)) => Ok(true),
        Err(error) => Err(error),
    }
}

/// Whether the word at `address` can be read. Several times cheaper than a [`copy`].
pub fn is_readable(address: Address) -> bool {
    // SAFETY: the call reads its set, then fails on `how`.
    unsafe { syscall!(SYS_rt_sigprocmask, -1_i32, address.0, 0, 8) == Err(Errno::INVALID) }
}

/// Copies from this process's memory until a page would fault, and returns the bytes copied.
/// Device memory counts as faulting.
pub fn copy(from: Address, into: &mut [u8]) -> Result<usize, Errno> {
    copy_as(process::thread_id(), from, into)
}

/// The word at `address`, unless reading it would fault.
pub fn copy_word(address: Address) -> Result<Option<usize>, Errno> {
    let mut bytes = [0; WORD];
    Ok((copy(address, &mut bytes)? == WORD).then_some(usize::from_ne_bytes(bytes)))
}

/// As [`copy`], for a caller that knows the id of its `thread`.
pub fn copy_as(thread: i32, from: Address, into: &mut [u8]) -> Result<usize, Errno> {
    match copy_through(thread, from, into) {
        Err(error) if error.is_refusal() => copy_by_pipe(from, into),
        outcome => outcome,
    }
}

/// As [`copy`], which gives the process private copies of the pages that it shares with its parent or
/// children. This takes two descriptors for a moment instead.
pub fn copy_still_shared(from: Address, into: &mut [u8]) -> Result<usize, Errno> {
    copy_by_pipe(from, into).or_else(|_| copy(from, into))
}

/// Copies a page that the kernel will not lend to [`copy`], such as one of `memfd_secret`, and tells
/// whether it could be read. It would read a device's page too.
pub fn copy_page(page: Address, into: &mut [u8]) -> Result<bool, Errno> {
    if !is_readable(page) {
        return Ok(false);
    }
    let [output, input] = file::pipe()?;
    // SAFETY: the kernel checks the page, and only reads it.
    match unsafe { syscall!(SYS_write, input.descriptor(), page.0, PAGE) } {
        Err(Errno(libc::EFAULT)) => Ok(false),
        written => Ok(written.and_then(|_| output.read(into))? == PAGE),
    }
}

/// Takes two descriptors for a moment. `vmsplice` refuses the same pages as `process_vm_readv`.
fn copy_by_pipe(from: Address, into: &mut [u8]) -> Result<usize, Errno> {
    let [output, input] = file::pipe()?;
    let mut copied = 0;
    while copied < into.len() {
        let rest = [from.0 + copied, into.len() - copied];
        let (pipe, flags) = (input.descriptor(), libc::SPLICE_F_NONBLOCK);
        // SAFETY: `rest` is laid out as an `iovec`, whose pages the kernel checks and only reads.
        match unsafe { syscall!(SYS_vmsplice, pipe, rest.as_ptr(), 1, flags) } {
            Ok(0) | Err(Errno(libc::EFAULT)) => break,
            Ok(_) => copied += output.read(&mut into[copied..])?,
            Err(error) => return Err(error),
        }
    }
    Ok(copied)
}

/// As [`copy`], through the address space of `thread`; `ESRCH` once that thread has ended. Docker
/// refuses the call before Linux 4.8, and until 2021 did so everywhere.
pub fn copy_through(thread: i32, from: Address, into: &mut [u8]) -> Result<usize, Errno> {
    let local = libc::iovec {
        iov_base: into.as_mut_ptr().cast(),
        iov_len: into.len(),
    };
    let remote = libc::iovec {
        iov_base: from.as_ptr(),
        iov_len: into.len(),
    };
    // SAFETY: the kernel writes to `into` alone and checks the source.
    match unsafe {
        syscall!(
            SYS_process_vm_readv,
            thread,
            &raw const local,
            1,
            &raw const remote,
            1
        )
    } {
        Err(Errno(libc::EFAULT)) => Ok(0),
        other => other,
    }
}
