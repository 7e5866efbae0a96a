//! Files and directories, read through buffers on the stack.

pub mod streams;

use super::process;
use super::sys::Errno;
use crate::arch::PAGE;
use crate::base::relaxed::Flag;
use crate::base::text::{Text, number, words};
use crate::syscall;
use core::ffi::CStr;

/// An open descriptor, closed when dropped.
pub struct File(i32);

/// What tells one file from another, and its type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    pub device: (u32, u32),
    pub inode: u64,
    /// The major and minor number of the device that a special file stands for.
    pub represents: (u32, u32),
    /// The `S_IFMT` bits, which are zero for epoll sets, event counters and their kin.
    pub kind: u32,
    pub links: u32,
}

impl Identity {
    pub fn is_same_file(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }

    /// Whether `descriptor` is open on this file.
    pub fn is_at(&self, descriptor: i32) -> bool {
        identify(descriptor).is_ok_and(|it| it.is_same_file(self))
    }
}

/// Makes `call` on `path`. Before Linux 3.17 there is no /proc/thread-self, so a path below it is
/// tried again by the thread's id.
fn at_path<T>(path: &CStr, mut call: impl FnMut(&CStr) -> Result<T, Errno>) -> Result<T, Errno> {
    match (
        call(path),
        path.to_bytes().strip_prefix(b"/proc/thread-self/"),
    ) {
        (Err(Errno(libc::ENOENT)), Some(rest)) => {
            let thread = process::thread_id();
            let mut by_id = Text::<64>::format(format_args!("/proc/self/task/{thread}/"));
            by_id.push(rest);
            call(by_id.as_c_str())
        }
        (outcome, _) => outcome,
    }
}

impl File {
    pub fn open(path: &CStr) -> Result<Self, Errno> {
        Self::open_with(path, libc::O_RDONLY)
    }

    pub fn open_with(path: &CStr, flags: i32) -> Result<Self, Errno> {
        let flags = flags | libc::O_CLOEXEC | libc::O_NOCTTY;
        // SAFETY: `path` is a C string.
        let open = |path: &CStr| unsafe {
            syscall!(SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags, 0o666)
        };
        at_path(path, open).map(|descriptor| Self(descriptor as i32))
    }

    /// Takes over closing `descriptor`.
    pub fn own(descriptor: i32) -> Self {
        Self(descriptor)
    }

    pub fn descriptor(&self) -> i32 {
        self.0
    }

    pub fn read(&self, into: &mut [u8]) -> Result<usize, Errno> {
        // SAFETY: `into` is writable.
        unsafe { syscall!(SYS_read, self.0, into.as_mut_ptr(), into.len()) }
    }

    pub fn read_at(&self, into: &mut [u8], offset: usize) -> Result<usize, Errno> {
        // SAFETY: `into` is writable.
        unsafe { syscall!(SYS_pread64, self.0, into.as_mut_ptr(), into.len(), offset) }
    }

    pub fn for_each_line(
        &self,
        visit: impl FnMut(&[u8]) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        for_each_line(|into| self.read(into), visit)
    }

    /// The number after each label, in a file with lines such as `VmHWM: 12 kB`.
    pub fn fields<const N: usize>(&self, labels: [&str; N]) -> Result<[Option<usize>; N], Errno> {
        let mut values = [None; N];
        self.for_each_line(|line| {
            if let Some(at) = labels.iter().position(|it| line.starts_with(it.as_bytes())) {
                values[at] = words(line).nth(1).and_then(|it| number(it, 10));
            }
            Ok(())
        })?;
        Ok(values)
    }

    /// Visits the entries of a directory whose names are numbers.
    pub fn for_each_number(&self, mut visit: impl FnMut(usize)) -> Result<(), Errno> {
        const LENGTH_AT: usize = 16;
        const NAME_AT: usize = 19;
        let mut buffer = [0_u8; PAGE];
        loop {
            // SAFETY: `buffer` is writable.
            let filled = unsafe { syscall!(SYS_getdents64, self.0, buffer.as_mut_ptr(), PAGE) }?;
            if filled == 0 {
                return Ok(());
            }
            let mut entries = &buffer[..filled];
            while entries.len() > NAME_AT {
                let length = u16::from_ne_bytes([entries[LENGTH_AT], entries[LENGTH_AT + 1]]);
                let name = CStr::from_bytes_until_nul(&entries[NAME_AT..]).unwrap_or_default();
                number(name.to_bytes(), 10).map(&mut visit);
                entries = &entries[usize::from(length)..];
            }
        }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { syscall!(SYS_close, self.0) };
    }
}

/// Splits what `read` yields into lines, however it is cut up. Of a line longer than a page,
/// `visit` gets the first page.
pub fn for_each_line(
    mut read: impl FnMut(&mut [u8]) -> Result<usize, Errno>,
    mut visit: impl FnMut(&[u8]) -> Result<(), Errno>,
) -> Result<(), Errno> {
    let mut buffer = [0; PAGE];
    let (mut filled, mut in_long_line) = (0, false);
    loop {
        let count = read(&mut buffer[filled..])?;
        if count == 0 {
            return if filled == 0 || in_long_line {
                Ok(())
            } else {
                visit(&buffer[..filled])
            };
        }
        let mut start = 0;
        for end in (filled..filled + count).filter(|&at| buffer[at] == b'\n') {
            if !core::mem::take(&mut in_long_line) {
                visit(&buffer[start..end])?;
            }
            start = end + 1;
        }
        buffer.copy_within(start..filled + count, 0);
        filled = filled + count - start;
        if filled == buffer.len() {
            if !core::mem::replace(&mut in_long_line, true) {
                visit(&buffer)?;
            }
            filled = 0;
        }
    }
}

/// A closed pipe or a limit on file size gives an error, never a signal.
pub fn write_all(descriptor: i32, bytes: &[u8]) -> Result<(), Errno> {
    super::signal::without_write_signals(|| write_until_done(descriptor, bytes))
}

fn write_until_done(descriptor: i32, mut bytes: &[u8]) -> Result<(), Errno> {
    while !bytes.is_empty() {
        // SAFETY: `bytes` is readable.
        match unsafe { syscall!(SYS_write, descriptor, bytes.as_ptr(), bytes.len()) } {
            Ok(written) => bytes = &bytes[written..],
            Err(Errno(libc::EINTR)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Waits up to `nanoseconds`, under a second, for `events` and returns those that there are. On a
/// pipe or socket it takes no lock. If the call is refused, it says that there is input and room.
pub fn poll(descriptor: i32, events: i16, nanoseconds: u64) -> i16 {
    let mut request = libc::pollfd {
        fd: descriptor,
        events,
        revents: events & (libc::POLLIN | libc::POLLOUT),
    };
    let mut timeout = [0, nanoseconds];
    // SAFETY: `request` is one valid entry, and `timeout` has the layout of a `timespec`.
    let _ = unsafe { syscall!(SYS_ppoll, &raw mut request, 1, timeout.as_mut_ptr()) };
    request.revents
}

/// Where a symbolic link leads, if that fits.
pub fn read_link<'a>(path: &CStr, into: &'a mut [u8]) -> Option<&'a [u8]> {
    // SAFETY: `path` is a C string, and `into` is writable.
    let len = at_path(path, |path| unsafe {
        syscall!(SYS_readlink, path.as_ptr(), into.as_mut_ptr(), into.len())
    });
    into.get(..len.ok().filter(|&len| len < into.len())?)
}

/// Unlike following the link, this asks no file server.
pub fn link_is_gone(path: &CStr) -> bool {
    // SAFETY: `path` is a C string, and the byte is writable.
    unsafe {
        syscall!(SYS_readlink, path.as_ptr(), [0_u8].as_mut_ptr(), 1) == Err(Errno(libc::ENOENT))
    }
}

/// Linux has had `statx` since 4.11, and older container runtimes refuse it.
static NO_STATX: Flag = Flag::new(false);

fn status(directory: i32, path: &CStr) -> Result<Identity, Errno> {
    if !NO_STATX.get() {
        match cached_status(directory, path) {
            Err(error) if error.is_refusal() => {}
            outcome => return outcome,
        }
    }
    let mut status = core::mem::MaybeUninit::<libc::stat>::zeroed();
    let (into, flags) = (status.as_mut_ptr(), libc::AT_EMPTY_PATH);
    // SAFETY: `status` is writable, and any bytes make a valid `stat`.
    let status = unsafe {
        syscall!(SYS_newfstatat, directory, path.as_ptr(), into, flags)?;
        status.assume_init()
    };
    NO_STATX.set(true);
    Ok(Identity {
        device: (libc::major(status.st_dev), libc::minor(status.st_dev)),
        inode: status.st_ino,
        represents: (libc::major(status.st_rdev), libc::minor(status.st_rdev)),
        kind: status.st_mode & libc::S_IFMT,
        links: status.st_nlink as u32,
    })
}

/// Asks only the kernel's cache: a file server may be one of the stopped threads.
fn cached_status(directory: i32, path: &CStr) -> Result<Identity, Errno> {
    let mut status = core::mem::MaybeUninit::<libc::statx>::zeroed();
    let flags = libc::AT_EMPTY_PATH | libc::AT_STATX_DONT_SYNC;
    let wanted = libc::STATX_TYPE | libc::STATX_INO | libc::STATX_NLINK;
    // SAFETY: `status` is writable, and any bytes make a valid `statx`.
    let status = unsafe {
        syscall!(
            SYS_statx,
            directory,
            path.as_ptr(),
            flags,
            wanted,
            status.as_mut_ptr()
        )?;
        status.assume_init()
    };
    Ok(Identity {
        device: (status.stx_dev_major, status.stx_dev_minor),
        inode: status.stx_ino,
        represents: (status.stx_rdev_major, status.stx_rdev_minor),
        kind: u32::from(status.stx_mode) & libc::S_IFMT,
        links: status.stx_nlink,
    })
}

pub fn identify(descriptor: i32) -> Result<Identity, Errno> {
    status(descriptor, c"")
}

/// The kind of what is open at `descriptor`, without a question to any file server. A directory may
/// pass for a regular file.
pub fn kind(descriptor: i32) -> Result<u32, Errno> {
    identify_unless_stored(descriptor).map(|it| it.map_or(libc::S_IFREG, |it| it.kind))
}

/// `None` for a regular file or a directory, where it would take a question to the file server.
pub fn identify_unless_stored(descriptor: i32) -> Result<Option<Identity>, Errno> {
    // SAFETY: the request writes one number. The kernel answers it itself, and only for these two.
    let has_size =
        || unsafe { syscall!(SYS_ioctl, descriptor, libc::FIOQSIZE, [0_u64].as_mut_ptr()) };
    if NO_STATX.get() && has_size().is_ok() {
        return Ok(None);
    }
    identify(descriptor).map(Some)
}

pub fn identify_path(path: &CStr) -> Result<Identity, Errno> {
    status(libc::AT_FDCWD, path)
}

/// The flags that the file was opened with.
pub fn flags(descriptor: i32) -> Result<i32, Errno> {
    // SAFETY: only asks.
    unsafe { syscall!(SYS_fcntl, descriptor, libc::F_GETFL) }.map(|flags| flags as i32)
}

/// The reading and the writing end of a new pipe, neither of which blocks.
pub fn pipe() -> Result<[File; 2], Errno> {
    with_spare(|| {
        let (mut ends, flags) = ([0_i32; 2], libc::O_CLOEXEC | libc::O_NONBLOCK);
        // SAFETY: `ends` is writable.
        unsafe { syscall!(SYS_pipe2, ends.as_mut_ptr(), flags) }?;
        Ok(ends.map(File))
    })
}

/// Copies `descriptor` to a number far above those that programs count on getting.
pub fn duplicate_high(descriptor: i32) -> Result<File, Errno> {
    const FLOOR: usize = 1000;
    let limit = process::limit(libc::RLIMIT_NOFILE).rlim_cur as usize;
    let floor = FLOOR.min(limit.saturating_sub(4)).max(3);
    // SAFETY: takes only a descriptor that is free.
    unsafe { syscall!(SYS_fcntl, descriptor, libc::F_DUPFD_CLOEXEC, floor) }
        .map(|copy| File(copy as i32))
}

pub fn working_directory(into: &mut [u8]) -> Option<&[u8]> {
    // SAFETY: `into` is writable.
    let with_nul = unsafe { syscall!(SYS_getcwd, into.as_mut_ptr(), into.len()) }.ok()?;
    into.get(..with_nul - 1)
        .filter(|path| path.starts_with(b"/"))
}

/// Runs `open` and, if the program has used up its descriptors, again with the limit raised.
pub fn with_spare<T>(open: impl Fn() -> Result<T, Errno>) -> Result<T, Errno> {
    open().or_else(|error| {
        let limit = process::limit(libc::RLIMIT_NOFILE);
        let raised = libc::rlimit {
            rlim_cur: limit.rlim_max,
            ..limit
        };
        if error != Errno(libc::EMFILE) || !process::set_limit(libc::RLIMIT_NOFILE, raised) {
            return Err(error);
        }
        let outcome = open();
        process::set_limit(libc::RLIMIT_NOFILE, limit);
        outcome
    })
}
