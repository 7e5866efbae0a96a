//! Peeking at local sockets.
//!
//! Other processes may share a socket, so nothing of it is changed, not even for a moment. That rules
//! out `SO_PEEK_OFF`, and a single peek shows only the first datagram. `messages` has the others.

use super::descriptors::queued;
use crate::base::WORD;
use crate::os::{Errno, Table, file, process};
use crate::syscall;
use core::net::IpAddr;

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

/// Whether this process could be at the other end of the socket.
pub fn is_local_socket(socket: i32) -> Result<bool, Errno> {
    match option(socket, libc::SO_DOMAIN) {
        Ok(libc::AF_UNIX) => return Ok(true),
        Ok(libc::AF_INET | libc::AF_INET6) => {}
        // The descriptor may only be a socket's path.
        Ok(_) | Err(Errno(libc::EBADF | libc::ENOTSOCK)) => return Ok(false),
        Err(error) => return Err(error),
    }
    let (mut bytes, mut size) = ([0_u8; 28], 28_u32);
    // SAFETY: `bytes` has the size that is given.
    unsafe {
        syscall!(SYS_getpeername, socket, bytes.as_mut_ptr(), &raw mut size)
            .or_else(|_| syscall!(SYS_getsockname, socket, bytes.as_mut_ptr(), &raw mut size))
    }?;
    let address = match i32::from(bytes[0]) {
        libc::AF_INET => IpAddr::from(core::array::from_fn::<_, 4, _>(|at| bytes[4 + at])),
        _ => IpAddr::from(core::array::from_fn::<_, 16, _>(|at| bytes[8 + at])).to_canonical(),
    };
    // A datagram socket on all addresses hears the loopback too.
    Ok(address.is_loopback() || address.is_unspecified() && !is_stream(socket)?)
}

/// Whether this process made the other end. The first word of the peer's credentials is its id.
pub fn is_to_itself(socket: i32) -> Result<bool, Errno> {
    Ok(option(socket, libc::SO_PEERCRED)? == process::id())
}

pub fn is_stream(socket: i32) -> Result<bool, Errno> {
    Ok(option(socket, libc::SO_TYPE)? == libc::SOCK_STREAM)
}

pub fn is_listener(socket: i32) -> Result<bool, Errno> {
    Ok(option(socket, libc::SO_ACCEPTCONN)? == 1)
}

/// Whether this is a socket, and one that polls as readable as soon as anything waits in it.
pub fn polls_for_any_byte(descriptor: i32) -> bool {
    option(descriptor, libc::SO_RCVLOWAT) == Ok(1)
}

pub fn has_input(socket: i32) -> bool {
    events(socket) & libc::POLLIN != 0
}

/// Whether bytes may still be with a network sender, where they cannot be peeked at.
pub fn has_unsent_bytes(socket: i32) -> bool {
    queued(socket, libc::TIOCOUTQ) != Ok(0) && option(socket, libc::SO_DOMAIN) != Ok(libc::AF_UNIX)
}

fn events(socket: i32) -> i16 {
    file::poll(socket, libc::POLLIN | libc::POLLRDHUP, 0)
}

#[derive(PartialEq, Eq)]
pub enum Input {
    Nothing,
    /// So many bytes of a stream.
    Bytes(usize),
    /// The first has up to so many bytes.
    Datagrams(usize),
    /// A peek would take the pending error from the program, and show no message.
    BehindError,
}

pub fn input(socket: i32) -> Result<Input, Errno> {
    let (kind, bytes) = (
        option(socket, libc::SO_TYPE)?,
        queued(socket, libc::FIONREAD)?,
    );
    if kind == libc::SOCK_STREAM {
        return Ok(if bytes > 0 {
            Input::Bytes(bytes)
        } else {
            Input::Nothing
        });
    }
    let events = events(socket);
    // For datagrams the count is only that of the first, and a socket that is shut down always
    // polls as readable.
    let has_messages = match kind {
        libc::SOCK_SEQPACKET => bytes >= WORD,
        _ => events & libc::POLLIN != 0,
    };
    Ok(match (has_messages, events & libc::POLLERR != 0) {
        (false, _) => Input::Nothing,
        (true, false) => Input::Datagrams(bytes),
        (true, true) if bytes == 0 && events & libc::POLLRDHUP != 0 => Input::Nothing,
        (true, true) => Input::BehindError,
    })
}

/// Up to `bytes` from the start of what waits. A stream shows no more than up to a message with
/// descriptors, and a socket whose peeks the program has told to move on shows nothing.
pub fn peek(socket: i32, bytes: usize, buffer: &mut Table<u8>) -> Result<&[u8], Errno> {
    if bytes == 0 || option(socket, libc::SO_PEEK_OFF).is_ok_and(|offset| offset >= 0) {
        return Ok(&[]);
    }
    buffer.resize(buffer.len().max(bytes), 0)?;
    let flags = libc::MSG_PEEK | libc::MSG_DONTWAIT;
    // SAFETY: the buffer is writable, and a peek consumes nothing.
    match unsafe { syscall!(SYS_recvfrom, socket, buffer.as_mut_ptr(), bytes, flags) } {
        // Another process has read it meanwhile.
        Err(Errno(libc::EAGAIN)) => Ok(&[]),
        count => Ok(&buffer[..count?]),
    }
}
