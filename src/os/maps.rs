//! The process's mappings, from /proc's `maps` or `smaps`.

use super::file::{self, File};
use super::sys::Errno;
use super::table::Table;
use crate::base::text::{Text, number, words};
use crate::base::{Address, Extent, KIB};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    Anonymous,
    /// Shared memory with no name in any file system: its pages exist only if they were written.
    SharedAnonymous,
    /// A file with no block device of its own. If it lives in memory, reading a hole fills it.
    MemoryFile,
    File,
    /// Memory of a device or of the kernel, where a fault may have effects.
    Device,
    /// The queues of an io_uring instance.
    IoUring,
    /// The ring of a kernel aio context.
    AioRing,
    /// Found by probing, which tells neither backing nor protection.
    Unknown,
}

/// What `smaps` adds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Residency {
    pub resident_bytes: usize,
    /// The counts leave out its pages, which are those of hugetlbfs.
    pub is_uncounted: bool,
    /// Some resident page is the process's own, not the file's.
    pub anonymous: bool,
    pub swapped: bool,
    /// A forked child finds it empty.
    pub is_wiped: bool,
    /// `swapped` covers shared memory, as it does on the kernels that count its huge pages.
    pub counts_shared_swap: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub extent: Extent,
    /// `PROT_*` bits.
    pub protection: i32,
    pub shared: bool,
    pub backing: Backing,
    pub inode: u64,
    pub usage: Option<Residency>,
}

impl Mapping {
    /// Whether only the processor writes to it, and neither a device nor the kernel's queues.
    pub fn is_memory(&self) -> bool {
        use Backing::*;
        matches!(
            self.backing,
            Anonymous | SharedAnonymous | MemoryFile | File
        )
    }

    pub fn allows(&self, protection: i32) -> bool {
        self.protection & protection == protection
    }
}

/// Opens the list of mappings; `with_usage`, the much slower `smaps`.
pub fn open(with_usage: bool) -> Result<File, Errno> {
    // /proc/self goes blank when the main thread ends.
    File::open(if with_usage {
        c"/proc/thread-self/smaps"
    } else {
        c"/proc/thread-self/maps"
    })
}

/// Lists the mappings in address order.
pub fn read(list: &File, into: &mut Table<Mapping>) -> Result<(), Errno> {
    parse(|buffer| list.read(buffer), into)
}

fn parse(
    read: impl FnMut(&mut [u8]) -> Result<usize, Errno>,
    into: &mut Table<Mapping>,
) -> Result<(), Errno> {
    into.clear();
    file::for_each_line(read, |line| match (line.first(), into.last_mut()) {
        (Some(b'A'..=b'Z'), Some(mapping)) => {
            parse_usage(line, mapping);
            Ok(())
        }
        _ => into.push(parse_mapping(line).ok_or(Errno::INVALID)?),
    })?;
    // The page of old system calls lies among the kernel's addresses.
    if into
        .last()
        .is_some_and(|it| it.extent.start.0 > isize::MAX as usize)
    {
        into.truncate(into.len() - 1);
    }
    if into.is_empty() {
        Err(Errno::INVALID)
    } else {
        Ok(())
    }
}

fn parse_usage(line: &[u8], mapping: &mut Mapping) {
    let usage = mapping.usage.get_or_insert_default();
    let mut words = words(line);
    let name = words.next().unwrap_or_default();
    let is_file = matches!(mapping.backing, Backing::File | Backing::MemoryFile);
    if name == b"VmFlags:" {
        for flag in &mut words {
            usage.is_wiped |= flag == b"wf";
            if is_file && (flag == b"io" || flag == b"pf") {
                mapping.backing = Backing::Device;
            }
        }
    }
    let kibibytes = words.next().and_then(|digits| number(digits, 10));
    match name {
        b"Rss:" => usage.resident_bytes = kibibytes.unwrap_or(usize::MAX).saturating_mul(KIB),
        b"Anonymous:" => usage.anonymous = kibibytes != Some(0),
        b"KernelPageSize:" => usage.is_uncounted = kibibytes != Some(4),
        b"Swap:" => usage.swapped = kibibytes != Some(0),
        b"ShmemPmdMapped:" => usage.counts_shared_swap = true,
        _ => {}
    }
}

/// The first word of a mapping's line.
pub fn parse_bounds(word: &[u8]) -> Option<Extent> {
    let mut bounds = word.split(|&byte| byte == b'-');
    let mut next = || number(bounds.next()?, 16).map(Address);
    Some(Extent::between(next()?, next()?))
}

fn parse_mapping(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let extent = parse_bounds(fields.next()?)?;
    let &[read, write, execute, sharing] = fields.next()? else {
        return None;
    };
    let (device, inode) = (fields.nth(1)?, number(fields.next()?, 10)?);
    let name = fields.next().unwrap_or_default().trim_ascii_start();
    let allowed = |letter, bit| if letter == b'-' { 0 } else { bit };
    let shared = sharing == b's';
    Some(Mapping {
        extent,
        protection: allowed(read, libc::PROT_READ)
            | allowed(write, libc::PROT_WRITE)
            | allowed(execute, libc::PROT_EXEC),
        shared,
        backing: match classify(name, inode != 0 || device != b"00:00", shared) {
            Backing::File if name.starts_with(b"/dev/") && is_device_node(name, inode) => {
                Backing::Device
            }
            Backing::File if name.starts_with(b"/sys/") && device.starts_with(b"00:") => {
                Backing::Device
            }
            Backing::File if device.starts_with(b"00:") => Backing::MemoryFile,
            backing => backing,
        },
        inode: inode as u64,
        usage: None,
    })
}

/// Only paths below /dev are looked up: another may lead to a file server among the stopped threads.
fn is_device_node(path: &[u8], inode: usize) -> bool {
    let mut text = Text::<128>::new();
    text.push(path);
    file::identify_path(text.as_c_str())
        .is_ok_and(|it| it.kind == libc::S_IFCHR && it.inode == inode as u64)
}

/// Goes by the names that the kernel makes up. Any path is that of a [`Backing::File`].
pub fn classify(name: &[u8], has_file: bool, shared: bool) -> Backing {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|it| name.starts_with(it.as_bytes()));
    let is_zeros = name == b"/dev/zero"
        || starts(&["/dev/zero (", "/SYSV", "/anon_hugepage (", "[anon_shmem:"]);
    match name {
        b"" | b"[heap]" if !has_file => Backing::Anonymous,
        _ if !has_file && starts(&["[stack", "[anon:"]) => Backing::Anonymous,
        b"anon_inode:[io_uring]" => Backing::IoUring,
        b"/[aio] (deleted)" | b"/[aio]" => Backing::AioRing,
        _ if is_zeros && shared => Backing::SharedAnonymous,
        _ if is_zeros => Backing::Anonymous,
        [b'/', ..] if has_file => Backing::File,
        _ => Backing::Device,
    }
}

#[cfg(test)]
mod tests;
