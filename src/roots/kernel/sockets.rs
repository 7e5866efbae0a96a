//! Peeking at local sockets.

use super::descriptors::queued;
use crate::base::WORD;
use crate::os::{Errno, Table, file};
use crate::syscall;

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
    let loopback = || {
        let (mut address, mut size) = ([0_u8; 28], 28_u32);
        // SAFETY: `address` has the size that is given.
        unsafe {
            syscall!(SYS_getpeername, socket, address.as_mut_ptr(), &raw mut size)
                .or_else(|_| syscall!(SYS_getsockname, socket, address.as_mut_ptr(), &raw mut size))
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
        Ok(libc::AF_INET | libc::AF_INET6) => loopback() == Some(true),
        _ => false,
    }
}

pub fn socket_inode(descriptor: i32) -> Option<usize> {
    option(descriptor, libc::SO_TYPE).ok()?;
    super::descriptors::inode(descriptor)
}

pub fn is_listener(socket: i32) -> bool {
    option(socket, libc::SO_ACCEPTCONN) == Ok(1)
}

pub fn has_input(socket: i32) -> bool {
    events(socket) & libc::POLLIN != 0
}

/// Whether bytes are still with a network sender, where they cannot be peeked at.
pub fn has_unsent_bytes(socket: i32) -> bool {
    queued(socket, libc::TIOCOUTQ) > 0 && option(socket, libc::SO_DOMAIN) != Ok(libc::AF_UNIX)
}

fn events(socket: i32) -> i16 {
    file::poll(socket, libc::POLLIN | libc::POLLRDHUP, 0)
}

pub enum Input {
    Nothing,
    Readable,
    /// A peek would take the pending error from the program, and show no message.
    BehindError,
}

pub fn input(socket: i32) -> Input {
    let (kind, bytes) = (
        option(socket, libc::SO_TYPE),
        queued(socket, libc::FIONREAD),
    );
    if kind == Ok(libc::SOCK_STREAM) {
        return if bytes > 0 {
            Input::Readable
        } else {
            Input::Nothing
        };
    }
    let events = events(socket);
    // For datagrams the count is only that of the first, and a socket that is shut down always
    // polls as readable.
    let has_messages = match kind {
        Ok(libc::SOCK_SEQPACKET) => bytes >= WORD,
        _ => events & libc::POLLIN != 0,
    };
    match (has_messages, events & libc::POLLERR != 0) {
        (false, _) => Input::Nothing,
        (true, false) => Input::Readable,
        (true, true) if bytes == 0 && events & libc::POLLRDHUP != 0 => Input::Nothing,
        (true, true) => Input::BehindError,
    }
}

fn peek(socket: i32, into: &mut [u8]) -> Result<usize, Errno> {
    let flags = libc::MSG_PEEK | libc::MSG_DONTWAIT;
    // SAFETY: `into` is writable, and a peek consumes nothing.
    unsafe { syscall!(SYS_recvfrom, socket, into.as_mut_ptr(), into.len(), flags) }
}

/// Whether a peek shows only the first of the socket's messages, as with UDP before Linux 4.7.
pub fn hides_later_messages(socket: i32) -> bool {
    option(socket, libc::SO_PEEK_OFF).is_err()
        && option(socket, libc::SO_TYPE) != Ok(libc::SOCK_STREAM)
}

/// Shows `visit` the bytes that wait in a socket, all its messages joined.
pub fn peek_socket(
    socket: i32,
    buffer: &mut Table<u8>,
    mut visit: impl FnMut(&[u8]),
) -> Result<(), Errno> {
    const DATAGRAM_BYTES: usize = 1 << 16;
    const EMPTY_MESSAGES: usize = 64;
    let kind = option(socket, libc::SO_TYPE)?;
    let stream = kind == libc::SOCK_STREAM;
    let waiting = queued(socket, libc::FIONREAD);
    let offset_before = option(socket, libc::SO_PEEK_OFF).ok();
    // Every process that has the socket shares its offset, so try to do without.
    if (stream || kind == libc::SOCK_SEQPACKET) && offset_before.is_none_or(|offset| offset < 0) {
        buffer.resize(buffer.len().max(waiting), 0)?;
        if waiting == 0 || peek(socket, &mut buffer[..waiting]) == Ok(waiting) {
            visit(&buffer[..waiting]);
            return Ok(());
        }
    }
    // With an offset, each peek goes on where the last one ended.
    let offset_before = offset_before.filter(|_| set_peek_offset(socket, 0));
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
        let Ok(count) = peek(socket, &mut buffer[filled..filled + room]) else {
            break Ok(());
        };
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
