//! Pointers that only the kernel holds.
//!
//! Pipes, local sockets, epoll sets and event counters are simply looked into while the world is
//! stopped. That costs ordinary I/O nothing, finds pointers however they were written, and lets
//! go of them as soon as they have been read. The rest is on record in `values`, `messages`
//! and `io_uring`.

pub mod descriptors;
pub mod epoll_sets;
pub mod io_uring;
pub mod messages;
mod pipes;
mod queues;
mod sieve;
mod sockets;
pub mod values;

use super::skip::SkipCause;
use crate::base::relaxed::Word;
use crate::heap;
use crate::mark::{Marker, scan};
use crate::os::{Errno, Table};
use crate::world::Pause;
use descriptors::Kind;
use sockets::Input;

/// One more than the descriptor of the socket whose error made the last cycle fail.
static BEHIND_ERROR: Word = Word::new(0);

/// What can be told of the descriptors while other threads run.
pub(super) fn forecast() -> Result<(), SkipCause> {
    if let Some(socket) = BEHIND_ERROR.get().checked_sub(1).map(|it| it as i32) {
        if sockets::is_local_socket(socket) == Ok(true)
            && sockets::input(socket) == Ok(Input::BehindError)
        {
            return Err(SkipCause::SocketError);
        }
        BEHIND_ERROR.set(0);
    }
    io_uring::forecast()
}

/// Returns how many descriptors there were to look into. The caller answers for `epoll_sets`.
pub fn scan(
    pause: &Pause,
    buffer: &mut Table<u8>,
    epoll_sets: &[i32],
    marker: &mut dyn Marker,
) -> Result<usize, SkipCause> {
    let (mut epoll_is_hidden, mut has_unknown_ring) = (false, false);
    let mut pipes = pipes::Pipes::none();
    let mut found = messages::Sockets::default();
    let minds_unsent_bytes = messages::locate();
    let count = sieve::for_each_busy(
        pause,
        buffer,
        minds_unsent_bytes,
        |descriptor, kind, buffer| {
            match kind {
                Kind::Pipe => pipes.add(descriptor)?,
                Kind::Socket if sockets::is_local_socket(descriptor)? => {
                    scan_socket(descriptor, &mut found, buffer, marker)?
                }
                Kind::Socket | Kind::CharacterDevice => {}
                Kind::Special if io_uring::is_unknown(descriptor) => has_unknown_ring = true,
                Kind::Special if epoll_sets.contains(&descriptor) => {}
                Kind::Special => {
                    epoll_is_hidden |= descriptors::for_each_stored_word(descriptor, |word| {
                        marker.scan_word(word)
                    })
                    .is_err();
                }
            }
            Ok(())
        },
    )?;
    if has_unknown_ring {
        return Err(SkipCause::KernelQueue);
    }
    if BEHIND_ERROR.get() != 0 || found.have_own_cut_streams && !messages::is_recording() {
        return Err(SkipCause::SocketError);
    }
    pipes.peek(|bytes| scan_queued(bytes, marker))?;
    messages::scan(&found, marker);
    values::scan(pause.pending_signals(), marker);
    if epoll_is_hidden {
        values::scan_epoll(marker)?;
    }
    Ok(count)
}

fn scan_socket(
    socket: i32,
    found: &mut messages::Sockets,
    buffer: &mut Table<u8>,
    marker: &mut dyn Marker,
) -> Result<(), Errno> {
    if sockets::is_listener(socket)? {
        let has_connections = sockets::has_input(socket);
        found.have_unaccepted |= has_connections;
        found.have_datagrams |= has_connections && !sockets::is_stream(socket)?;
        return Ok(());
    }
    found.have_unsent_bytes |= sockets::has_unsent_bytes(socket);
    match sockets::input(socket)? {
        Input::Nothing => {}
        Input::Bytes(waiting) => {
            let shown = sockets::peek(socket, waiting, buffer)?;
            scan_queued(shown, marker);
            // Another process may have read some meanwhile.
            let is_cut = shown.len() < waiting
                && matches!(sockets::input(socket)?, Input::Bytes(left) if left > shown.len());
            found.have_cut_streams |= is_cut;
            found.have_own_cut_streams |= is_cut && sockets::is_to_itself(socket)?;
        }
        Input::Datagrams(first) => {
            found.have_datagrams = true;
            scan_queued(sockets::peek(socket, first, buffer)?, marker);
        }
        Input::BehindError => BEHIND_ERROR.set(socket as usize + 1),
    }
    Ok(())
}

fn scan_queued(bytes: &[u8], marker: &mut dyn Marker) {
    scan::for_each_pointer(bytes, heap::extent(), |it| marker.scan_word(it.0));
}
