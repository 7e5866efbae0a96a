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
    const RAMFS_MAGIC: i64 = 0x8584_58F6;
    let file = open_new(directory(), libc::O_TMPFILE)
        // Linux before 3.11 lacks that flag, and so do some file systems.
        .or_else(|_| create_and_unlink())
        .map_err(Refusal::Create)?;
    let mut status = core::mem::MaybeUninit::<libc::statfs>::zeroed();
    // SAFETY: `status` is writable, and any bytes make a valid `statfs`.
    let status = unsafe {
        syscall!(SYS_fstatfs, file.descriptor(), status.as_mut_ptr())?;
        status.assume_init()
    };
    match status.f_type {
        libc::TMPFS_MAGIC | RAMFS_MAGIC | libc::HUGETLBFS_MAGIC => Err(Refusal::InMemory),
        libc::NFS_SUPER_MAGIC | libc::FUSE_SUPER_MAGIC => Err(Refusal::Remote),
        _ => Ok(file),
    }
}

fn open_new(path: &Path, how: i32) -> Result<File, Errno> {
    let flags = how | libc::O_RDWR | libc::O_EXCL | libc::O_CLOEXEC;
    let path = path.as_c_str().as_ptr();
    // SAFETY: `path` is a C string.
    unsafe { syscall!(SYS_openat, libc::AT_FDCWD, path, flags, 0o600) }
        .map(|descriptor| File::adopt(descriptor as i32))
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
