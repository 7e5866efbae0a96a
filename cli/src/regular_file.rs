//! Opens the files that another process names: its code, their debug files, what lies under its root.
//!
//! The command may be root and that process not. Opening a FIFO waits for a writer, and opening a
//! device can act on it. So a path is resolved without opening anything, and that very inode is then
//! opened only if it is a regular file.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use nix::libc;
use nix::sys::statfs::{DEBUGFS_MAGIC, SYSFS_MAGIC, TRACEFS_MAGIC, fstatfs};

/// For reading.
pub fn open(path: impl AsRef<Path>) -> io::Result<File> {
    let path = path.as_ref();
    open_resolved(&resolve(path)?, path)
}

/// A folder that paths and their links are taken to start from, such as `/proc/PID/root`. It stays
/// within reach after that process has ended.
pub struct Root(File);

impl Root {
    pub fn at(path: &Path) -> io::Result<Self> {
        resolve(path).map(Self)
    }

    /// As [`open`].
    pub fn open(&self, path: &Path) -> io::Result<File> {
        let how = OpenHow::new()
            .flags(OFlag::O_PATH | OFlag::O_CLOEXEC)
            .resolve(ResolveFlag::RESOLVE_IN_ROOT);
        let joined = by_descriptor(&self.0).join(path.strip_prefix("/").unwrap_or(path));
        match openat2(&self.0, path, how) {
            Ok(resolved) => open_resolved(&resolved.into(), &joined),
            // Before Linux 5.6, and in some sandboxes, absolute links lead out of the root.
            Err(Errno::ENOSYS | Errno::EPERM | Errno::EAGAIN) => open(joined),
            Err(error) => Err(error.into()),
        }
    }
}

/// A path that leads to the open file, whatever has become of its name.
pub fn by_descriptor(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn resolve(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).custom_flags(libc::O_PATH).open(path)
}

fn open_resolved(resolved: &File, path: &Path) -> io::Result<File> {
    let found = resolved.metadata()?;
    // These present hardware as regular files.
    let system = fstatfs(resolved)?.filesystem_type();
    if !found.is_file() || [SYSFS_MAGIC, DEBUGFS_MAGIC, TRACEFS_MAGIC].contains(&system) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut options = File::options();
    // A lease on the file would make the call wait.
    options
        .read(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
    let file = match options.open(by_descriptor(resolved)) {
        // Without /proc, the command reaches no process but those that it has started.
        Err(error) if error.kind() == io::ErrorKind::NotFound => options.open(path)?,
        outcome => outcome?,
    };
    let opened = file.metadata()?;
    match (opened.dev(), opened.ino()) == (found.dev(), found.ino()) {
        true => Ok(file),
        false => Err(io::Error::other("it was replaced as it was opened")),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use nix::sys::stat::Mode;

    use super::*;

    #[test]
    fn opens_regular_files_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name| folder.path().join(name);
        fs::write(at("file"), "text").unwrap();
        nix::unistd::mkfifo(&at("fifo"), Mode::S_IRWXU).unwrap();
        symlink("file", at("to_file")).unwrap();
        symlink("fifo", at("to_fifo")).unwrap();
        symlink("/dev/null", at("to_device")).unwrap();
        let root = Root::at(folder.path()).unwrap();
        for name in ["file", "to_file"] {
            for file in [open(at(name)), root.open(&Path::new("/").join(name))] {
                assert_eq!(io::read_to_string(file.unwrap()).unwrap(), "text");
            }
        }
        for name in ["fifo", "to_fifo", "to_device", ".", "missing"] {
            assert!(open(at(name)).is_err(), "{name}");
            assert!(root.open(name.as_ref()).is_err(), "{name}");
        }
    }
}
