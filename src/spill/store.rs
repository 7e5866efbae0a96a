//! The directory, and making files in it that have no name.

use super::refusal::Refusal;
use crate::base::text::Text;
use crate::os::file::{self, File};
use crate::os::{Errno, PAGE, clock, process};
use crate::syscall;
use core::fmt::Write;
use spin::Once;

type Path = Text<{ PAGE + 32 }>;

/// Absolute, since the program may change its directory.
static DIRECTORY: Once<Path> = Once::new();

/// Takes `given` as the directory, and tries it out.
pub fn open(given: &[u8]) -> Result<(), Refusal> {
    DIRECTORY.call_once(|| {
        let mut path = Path::new();
        if !given.starts_with(b"/") {
            path.push(file::working_directory(&mut [0; PAGE]).unwrap_or(b"."));
            path.push(b"/");
        }
        path.push(given);
        path
    });
    create().map(drop)
}

pub fn directory() -> &'static Path {
    static NONE: Path = Path::new();
    DIRECTORY.get().unwrap_or(&NONE)
}

/// An empty file that only its owner may read, and that nobody can give a name.
pub fn create() -> Result<File, Refusal> {
    let file = open_new(directory(), libc::O_TMPFILE)
        // Linux before 3.11 lacks that flag, and so do some file systems.
        .or_else(|_| create_and_unlink())
        .map_err(Refusal::Create)?;
    check_disk(&file).map(|()| file)
}

/// Accepts only what is known to be a local disk. Elsewhere the file would take memory itself, or its
/// pages could change or vanish with a server.
fn check_disk(file: &File) -> Result<(), Refusal> {
    const RAMFS: i64 = 0x8584_58F6;
    const BCACHEFS: i64 = 0xCA45_1A4E;
    const JFS: i64 = 0x3153_464A;
    const ZFS: i64 = 0x2FC1_2FC1;
    use libc::*;
    let mut status = core::mem::MaybeUninit::<statfs>::zeroed();
    // SAFETY: `status` is writable, and any bytes make a valid `statfs`.
    let status = unsafe {
        syscall!(SYS_fstatfs, file.descriptor(), status.as_mut_ptr())?;
        status.assume_init()
    };
    match status.f_type {
        TMPFS_MAGIC | RAMFS | HUGETLBFS_MAGIC => Err(Refusal::InMemory),
        _ if is_on_ram_disk(file) => Err(Refusal::InMemory),
        EXT4_SUPER_MAGIC | XFS_SUPER_MAGIC | BTRFS_SUPER_MAGIC | F2FS_SUPER_MAGIC => Ok(()),
        BCACHEFS | JFS | ZFS | REISERFS_SUPER_MAGIC | NILFS_SUPER_MAGIC => Ok(()),
        OVERLAYFS_SUPER_MAGIC if has_extents(file) => Ok(()),
        _ => Err(Refusal::NoLocalDisk),
    }
}

/// An overlay hides the type of its upper layer, but passes this question on. Of the file systems
/// that can be that layer, only those on disks answer it.
fn has_extents(file: &File) -> bool {
    const FS_IOC_FIEMAP: u32 = 0xC020_660B;
    // A `struct fiemap` for the first byte, with no room for extents.
    let mut request = [0_u64, 1, 0, 0];
    let request = request.as_mut_ptr();
    // SAFETY: the kernel writes only to the request.
    unsafe { syscall!(SYS_ioctl, file.descriptor(), FS_IOC_FIEMAP, request) }.is_ok()
}

fn is_on_ram_disk(file: &File) -> bool {
    let (major, minor) = file::identify(file.descriptor()).map_or((0, 0), |it| it.device);
    let link = Text::<48>::format(format_args!("/sys/dev/block/{major}:{minor}"));
    file::read_link(link.as_c_str(), &mut [0; 256])
        .and_then(|path| path.rsplit(|&byte| byte == b'/').next())
        .is_some_and(|name| name.starts_with(b"zram") || name.starts_with(b"ram"))
}

fn open_new(path: &Path, how: i32) -> Result<File, Errno> {
    let flags = how | libc::O_RDWR | libc::O_EXCL | libc::O_CLOEXEC;
    let path = path.as_c_str().as_ptr();
    // SAFETY: `path` is a C string.
    unsafe { syscall!(SYS_openat, libc::AT_FDCWD, path, flags, 0o600) }
        .map(|descriptor| File::own(descriptor as i32))
}

fn create_and_unlink() -> Result<File, Errno> {
    let mut path = *directory();
    let _ = write!(
        path,
        "/.cgc-{:x}",
        process::random() ^ clock::now() as usize
    );
    let file = open_new(&path, libc::O_CREAT)?;
    // SAFETY: `path` is a C string.
    unsafe { syscall!(SYS_unlinkat, libc::AT_FDCWD, path.as_c_str().as_ptr(), 0) }?;
    Ok(file)
}

/// Returns once the file's contents are on the disk, or are known not to be.
pub fn sync(file: &File) -> Result<(), Errno> {
    // SAFETY: no effect on memory.
    unsafe { syscall!(SYS_fdatasync, file.descriptor()) }.map(drop)
}
