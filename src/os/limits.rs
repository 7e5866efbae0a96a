//! Resource limits that count mapped memory whether it is used or not, what counts so far, and
//! what the machine has left.

use super::file::File;
use super::sys::Errno;
use crate::arch::PAGE;
use crate::base::KIB;
use crate::base::relaxed::Flag;
use crate::base::text::{number, words};
use crate::syscall;

/// The program has called `mlockall`.
pub static LOCKS_ALL: Flag = Flag::new(false);

/// In bytes; `usize::MAX` is no limit.
pub struct MappingLimits {
    /// On all mappings: `ulimit -v`, or `ulimit -l` while they are all locked.
    pub mapped: usize,
    /// On those that are private and writable: `ulimit -d`.
    pub data: usize,
}

pub fn on_mappings() -> Result<MappingLimits, Errno> {
    let limit = |resource: u32| {
        let mut bounds = [0_usize; 2];
        // SAFETY: `bounds` is writable, and has the layout of an `rlimit`.
        unsafe { syscall!(SYS_prlimit64, 0, resource, 0, &raw mut bounds) }.map(|_| bounds[0])
    };
    let mut mapped = limit(libc::RLIMIT_AS)?;
    if LOCKS_ALL.get() && !may_lock_any_amount() {
        mapped = mapped.min(limit(libc::RLIMIT_MEMLOCK)?);
    }
    Ok(MappingLimits {
        mapped,
        data: limit(libc::RLIMIT_DATA)?,
    })
}

fn may_lock_any_amount() -> bool {
    const VERSION_3: u32 = 0x2008_0522;
    const CAP_IPC_LOCK: u32 = 14;
    let (mut header, mut sets) = ([VERSION_3, 0], [0_u32; 6]);
    // SAFETY: both have the size that this version asks for.
    let _ = unsafe { syscall!(SYS_capget, &raw mut header, &raw mut sets) };
    sets[0] >> CAP_IPC_LOCK & 1 == 1
}

/// The memory of the whole process, in bytes.
#[derive(Default)]
pub struct ProcessMemory {
    pub mapped: usize,
    pub data: usize,
    pub resident: usize,
    /// Resident, and neither page cache nor shared.
    pub private: usize,
}

/// The peak of resident memory, less what is now page cache or shared.
pub fn peak_private() -> Result<usize, Errno> {
    let [kib] = File::open(c"/proc/thread-self/status")?.fields(["VmHWM:"])?;
    let (peak, now) = (kib.ok_or(Errno(libc::EIO))? << 10, usage()?);
    Ok((peak + now.private).saturating_sub(now.resident))
}

/// The resident memory that is not a disk's cache.
pub fn anonymous_bytes() -> Result<usize, Errno> {
    let kib = File::open(c"/proc/thread-self/status")?.fields(["RssAnon:", "RssShmem:"])?;
    Ok(kib
        .into_iter()
        .sum::<Option<usize>>()
        .ok_or(Errno(libc::EIO))?
        * KIB)
}

/// How many descriptors are open, to within about 1%. It takes none itself. The kernel hands out
/// the lowest free number, so a wide gap is taken for the end.
pub fn open_descriptors() -> Result<usize, Errno> {
    const WIDE_GAP: usize = 32;
    let (mut number, mut open, mut gap) = (0, 0, 0);
    while gap < WIDE_GAP && number < 1 << 30 {
        let stride = 1 + number / 128;
        // SAFETY: reads a flag.
        match unsafe { crate::syscall!(SYS_fcntl, number, libc::F_GETFD) } {
            Ok(_) => (open, gap) = (open + stride, 0),
            Err(Errno(libc::EBADF)) => gap += 1,
            Err(error) => return Err(error),
        }
        number += stride;
    }
    Ok(open)
}

pub fn usage() -> Result<ProcessMemory, Errno> {
    let mut text = [0; 160];
    let len = File::open(c"/proc/thread-self/statm")?.read(&mut text)?;
    let pages = |index| number(words(&text[..len]).nth(index)?, 10);
    let field = |index| Ok(pages(index).ok_or(Errno(libc::EIO))? * PAGE);
    Ok(ProcessMemory {
        mapped: field(0)?,
        data: field(5)?,
        resident: field(1)?,
        private: field(1)?.saturating_sub(field(2)?),
    })
}

/// What the machine could give without swapping. Linux before 3.14 does not say, and there only
/// free memory counts.
pub fn available_memory() -> Option<usize> {
    let file = File::open(c"/proc/meminfo").ok()?;
    let [available, free] = file.fields(["MemAvailable:", "MemFree:"]).ok()?;
    Some(available.or(free)? * KIB)
}
