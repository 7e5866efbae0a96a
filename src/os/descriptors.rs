//! Looking at what waits behind the process's descriptors, without consuming it.
//! Other threads must be stopped.

use super::file::{self, File};
use super::text::{Text, number, words};
use super::{Errno, Table, process};
use crate::syscall;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Pipe,
    Socket,
    /// An epoll set, an event counter, or another object with no file behind it.
    Special,
}

/// Visits the open descriptors that can hold data for the process.
pub fn for_each(
    scratch: &mut Table<u8>,
    mut visit: impl FnMut(i32, Kind, &mut Table<u8>) -> Result<(), Errno>,
) -> Result<(), Errno> {
    for descriptor in 0..table_size(scratch)? as i32 {
        // SAFETY: reads a flag. It is the cheapest way to pass over closed descriptors.
        if unsafe { syscall!(SYS_fcntl, descriptor, libc::F_GETFD) }.is_err() {
            continue;
        }
        match file::identify(descriptor).map(|identity| identity.kind) {
            Ok(libc::S_IFIFO) => visit(descriptor, Kind::Pipe, scratch)?,
            Ok(libc::S_IFSOCK) => visit(descriptor, Kind::Socket, scratch)?,
            Ok(0) => visit(descriptor, Kind::Special, scratch)?,
            Err(refused @ Errno(libc::ENOSYS | libc::EPERM)) => return Err(refused),
            _ => {}
        }
    }
    Ok(())
}

/// A bound on the open descriptors. `select` complains of a closed descriptor inside the kernel's
/// table but ignores one beyond it, and the table's size is a power of two.
fn table_size(set: &mut Table<u8>) -> Result<usize, Errno> {
    let mut size = 64;
    loop {
        set.clear();
        set.resize(size / 8 + 8, 0)?;
        set[size / 8] = 1;
        let mut no_wait = [0_usize; 2];
        // SAFETY: the first call reads a flag; the set of the second has `size + 1` bits.
        let inside = unsafe {
            syscall!(SYS_fcntl, size, libc::F_GETFD).is_ok()
                || match syscall!(
                    SYS_pselect6,
                    size + 1,
                    set.as_mut_ptr(),
                    0,
                    0,
                    no_wait.as_mut_ptr()
                ) {
                    Err(Errno(libc::EBADF)) => true,
                    outcome => outcome.map(|_| false)?,
                }
        };
        if !inside {
            return Ok(size);
        }
        size *= 2;
    }
}

fn queued(descriptor: i32, request: u64) -> usize {
    let mut bytes = 0_i32;
    // SAFETY: both requests that are passed here write one integer.
    let _ = unsafe { syscall!(SYS_ioctl, descriptor, request, &raw mut bytes) };
    bytes as usize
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

/// Shows `visit` the bytes that wait in a pipe, if this is its reading end.
pub fn peek_pipe(
    pipe: i32,
    buffer: &mut Table<u8>,
    mut visit: impl FnMut(&[u8]),
) -> Result<(), Errno> {
    let waiting = queued(pipe, libc::FIONREAD);
    let mode = || {
        // SAFETY: reads flags.
        unsafe { syscall!(SYS_fcntl, pipe, libc::F_GETFL) }
            .map(|flags| flags as i32 & libc::O_ACCMODE)
    };
    if waiting == 0 || mode()? == libc::O_WRONLY {
        return Ok(());
    }
    let [from, into] = with_spare(|| {
        let mut ends = [0_i32; 2];
        // SAFETY: `ends` is writable.
        unsafe {
            syscall!(
                SYS_pipe2,
                ends.as_mut_ptr(),
                libc::O_CLOEXEC | libc::O_NONBLOCK
            )
        }?;
        Ok(ends.map(File::adopt))
    })?;
    // SAFETY: only the new pipe changes; `tee` leaves its source as it was.
    let copied = unsafe {
        let capacity = syscall!(SYS_fcntl, pipe, libc::F_GETPIPE_SZ)?;
        syscall!(SYS_fcntl, into.descriptor(), libc::F_SETPIPE_SZ, capacity)?;
        syscall!(
            SYS_tee,
            pipe,
            into.descriptor(),
            capacity,
            libc::SPLICE_F_NONBLOCK
        )
    };
    // Another process may have emptied the pipe meanwhile.
    let copied = copied.or_else(|error| {
        if error == Errno(libc::EAGAIN) {
            Ok(0)
        } else {
            Err(error)
        }
    })?;
    buffer.resize(copied, 0)?;
    let mut filled = 0;
    while filled < copied {
        filled += from.read(&mut buffer[filled..])?;
    }
    visit(buffer);
    Ok(())
}

fn option(socket: i32, name: i32) -> Result<i32, Errno> {
    let (mut value, mut size) = (0_i32, size_of::<i32>() as u32);
    // SAFETY: `value` has the size that is given.
    unsafe {
        syscall!(
            SYS_getsockopt,
            socket,
            libc::SOL_SOCKET,
            name,
            &raw mut value,
            &raw mut size
        )
    }?;
    Ok(value)
}

fn set_peek_offset(socket: i32, offset: i32) -> bool {
    // SAFETY: `offset` has the size that is given.
    unsafe {
        syscall!(
            SYS_setsockopt,
            socket,
            libc::SOL_SOCKET,
            libc::SO_PEEK_OFF,
            &raw const offset,
            4
        )
    }
    .is_ok()
}

/// Whether this process could be at the other end of the socket.
pub fn is_local_socket(socket: i32) -> bool {
    let loopback = |request| {
        let (mut address, mut size) = ([0_u8; 28], 28_u32);
        // SAFETY: `address` has the size that is given.
        unsafe {
            super::sys::call(
                request,
                [
                    socket as usize,
                    address.as_mut_ptr() as usize,
                    &raw mut size as usize,
                ],
            )
        }
        .ok()?;
        let six = core::net::Ipv6Addr::from(*address[8..].first_chunk::<16>()?);
        Some(match i32::from(address[0]) {
            libc::AF_INET => address[4] == 127,
            _ => six.to_canonical().is_loopback(),
        })
    };
    match option(socket, libc::SO_DOMAIN) {
        Ok(libc::AF_UNIX) => true,
        Ok(libc::AF_INET | libc::AF_INET6) => {
            loopback(libc::SYS_getpeername).or_else(|| loopback(libc::SYS_getsockname))
                == Some(true)
        }
        _ => false,
    }
}

/// Whether bytes may be out of reach: still with a network sender, or in a connection that this
/// listener has yet to accept.
pub fn hides_bytes(socket: i32) -> bool {
    if option(socket, libc::SO_ACCEPTCONN) == Ok(1) {
        return events(socket) & libc::POLLIN != 0;
    }
    queued(socket, libc::TIOCOUTQ) > 0 && option(socket, libc::SO_DOMAIN) != Ok(libc::AF_UNIX)
}

fn events(socket: i32) -> i16 {
    let mut request = libc::pollfd {
        fd: socket,
        events: libc::POLLIN,
        revents: libc::POLLIN,
    };
    let mut no_wait = [0_usize; 2];
    // SAFETY: `request` is one valid entry. If the call is refused, it says that there is input.
    let _ = unsafe { syscall!(SYS_ppoll, &raw mut request, 1, no_wait.as_mut_ptr()) };
    request.revents
}

/// Whether there is something to read, and no pending error that reading would clear.
pub fn can_peek(socket: i32) -> bool {
    match option(socket, libc::SO_TYPE) {
        Ok(libc::SOCK_STREAM) => queued(socket, libc::FIONREAD) > 0,
        _ => events(socket) & (libc::POLLIN | libc::POLLERR) == libc::POLLIN,
    }
}

/// Shows `visit` the bytes that wait in a socket, all its messages joined.
pub fn peek_socket(
    socket: i32,
    buffer: &mut Table<u8>,
    mut visit: impl FnMut(&[u8]),
) -> Result<(), Errno> {
    const DATAGRAM_BYTES: usize = 1 << 16;
    const EMPTY_MESSAGES: usize = 64;
    let stream = option(socket, libc::SO_TYPE)? == libc::SOCK_STREAM;
    let waiting = queued(socket, libc::FIONREAD);
    // With an offset, each peek goes on where the last one ended. TCP needs only one peek.
    let offset_before = option(socket, libc::SO_PEEK_OFF)
        .ok()
        .filter(|_| set_peek_offset(socket, 0));
    let (mut filled, mut empty_in_a_row) = (0, 0);
    let outcome = loop {
        let room = if stream {
            waiting - filled
        } else {
            DATAGRAM_BYTES
        };
        if room == 0 || empty_in_a_row == EMPTY_MESSAGES {
            break Ok(());
        }
        if let Err(error) = buffer.resize(buffer.len().max(filled + room), 0) {
            break Err(error);
        }
        let flags = libc::MSG_PEEK | libc::MSG_DONTWAIT;
        // SAFETY: `buffer` has `room` bytes left, and a peek consumes nothing.
        let peeked = unsafe {
            syscall!(
                SYS_recvfrom,
                socket,
                buffer[filled..].as_mut_ptr(),
                room,
                flags
            )
        };
        let Ok(count) = peeked else { break Ok(()) };
        filled += count;
        empty_in_a_row = if count == 0 { empty_in_a_row + 1 } else { 0 };
        if offset_before.is_none() {
            break Ok(());
        }
    };
    if let Some(offset) = offset_before {
        set_peek_offset(socket, offset);
    }
    visit(&buffer[..filled]);
    outcome
}

/// Visits the data words of an epoll set, or the value of an event counter.
pub fn for_each_stored_word(descriptor: i32, mut visit: impl FnMut(usize)) -> Result<(), Errno> {
    let path = Text::<48>::format(format_args!("/proc/thread-self/fdinfo/{descriptor}"));
    with_spare(|| File::open(path.as_c_str()))?.for_each_line(|line| {
        let mut rest =
            words(line).skip_while(|&word| word != b"data:" && word != b"eventfd-count:");
        rest.nth(1)
            .and_then(|digits| number(digits, 16))
            .map(&mut visit);
        Ok(())
    })
}

/// Whether `descriptor` is an io_uring instance.
pub fn is_io_uring(descriptor: i32) -> bool {
    // SAFETY: submits nothing and waits for nothing.
    let outcome = unsafe { syscall!(SYS_io_uring_enter, descriptor) };
    !matches!(outcome, Err(Errno(libc::EBADF | libc::EOPNOTSUPP)))
}
