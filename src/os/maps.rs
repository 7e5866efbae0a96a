//! The process's mappings, from /proc's `maps` or `smaps`.

use super::file::{self, File};
use super::region::Table;
use super::sys::Errno;
use crate::base::text::{number, words};
use crate::base::{Address, Extent};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    Anonymous,
    /// Shared memory with no name in any file system: its pages exist only if they were written.
    SharedAnonymous,
    /// A file that lives in memory, as from `memfd_create` or `shm_open`.
    MemoryFile,
    File,
    /// Device memory or the kernel's own pages, where a read may fault or have effects.
    Device,
    /// A ring through which the program hands pointers to the kernel unseen.
    IoUring,
    /// The ring of a kernel aio context.
    AioRing,
    /// Found by probing, which tells neither backing nor protection.
    Unknown,
}

/// What `smaps` adds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub resident: bool,
    /// Some resident page is the process's own, not the file's.
    pub anonymous: bool,
    pub swapped: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub extent: Extent,
    /// `PROT_*` bits.
    pub protection: i32,
    pub shared: bool,
    pub backing: Backing,
    pub usage: Option<Usage>,
}

impl Mapping {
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
            parse_usage(line, mapping.usage.get_or_insert_default());
            Ok(())
        }
        _ => into.push(parse_mapping(line).ok_or(Errno::INVALID)?),
    })?;
    if into.is_empty() {
        Err(Errno::INVALID)
    } else {
        Ok(())
    }
}

fn parse_usage(line: &[u8], usage: &mut Usage) {
    let mut words = words(line);
    let (name, kibibytes) = (words.next().unwrap_or_default(), words.next());
    let any = kibibytes != Some(b"0");
    match name {
        b"Rss:" => usage.resident |= any,
        b"Anonymous:" if any => (usage.resident, usage.anonymous) = (true, true),
        // Those two leave out hugetlbfs pages, which before Linux 4.4 nothing else counts.
        b"KernelPageSize:" if kibibytes != Some(b"4") => {
            (usage.resident, usage.anonymous) = (true, true)
        }
        b"Swap:" => usage.swapped |= any,
        _ => {}
    }
}

fn parse_mapping(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut bounds = fields
        .next()?
        .split(|&byte| byte == b'-')
        .map(|bound| number(bound, 16));
    let extent = Extent::between(Address(bounds.next()??), Address(bounds.next()??));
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
        backing: classify(name, inode != 0 || device != b"00:00", shared),
        usage: None,
    })
}

pub fn classify(name: &[u8], has_file: bool, shared: bool) -> Backing {
    let starts = |prefixes: &[&str]| {
        prefixes
            .iter()
            .any(|prefix| name.starts_with(prefix.as_bytes()))
    };
    if !has_file {
        let ordinary = name.is_empty() || starts(&["[heap]", "[stack", "[anon:"]);
        if ordinary {
            Backing::Anonymous
        } else {
            Backing::Device
        }
    } else if starts(&["anon_inode:[io_uring]"]) {
        Backing::IoUring
    } else if starts(&["/[aio]"]) {
        Backing::AioRing
    } else if starts(&["/dev/zero", "/SYSV", "/anon_hugepage", "[anon_shmem:"]) {
        if shared {
            Backing::SharedAnonymous
        } else {
            Backing::Anonymous
        }
    } else if starts(&["/memfd:", "/dev/shm/", "/dev/hugepages/"]) {
        Backing::MemoryFile
    } else if starts(&["/dev/", "/sys/", "anon_inode:", "socket:"]) {
        Backing::Device
    } else {
        Backing::File
    }
}

#[cfg(test)]
mod tests;
