//! Pointers that only the kernel holds.
//!
//! Pipes, local sockets, epoll sets and event counters are simply looked into while the world is
//! stopped. That costs ordinary I/O nothing, finds pointers however they were written, and lets
//! go of them as soon as they have been read. The rest is on record in `values` and `messages`.

mod descriptors;
pub mod messages;
mod pipes;
mod queues;
mod sockets;
pub mod values;

use super::skip::SkipCause;
use crate::heap;
use crate::mark::{Marker, scan};
use crate::os::Table;
use crate::world::Stopped;
use descriptors::Kind;
use sockets::Input;

/// Returns how many descriptors there were to look into.
pub fn scan(
    world: &Stopped,
    buffer: &mut Table<u8>,
    marker: &mut Marker,
) -> Result<usize, SkipCause> {
    let (mut count, mut input_is_hidden, mut epoll_is_hidden) = (0, false, false);
    let mut found = messages::Sockets::default();
    messages::locate();
    descriptors::for_each(buffer, |descriptor, kind, buffer| {
        count += 1;
        let mut scan_queued = |bytes: &[u8]| {
            scan::for_each_pointer(bytes, heap::extent(), |it| marker.scan_word(it.0))
        };
        match kind {
            Kind::Pipe => pipes::peek_pipe(descriptor, buffer, scan_queued)?,
            Kind::Socket if sockets::is_local_socket(descriptor) => {
                if sockets::is_listener(descriptor) {
                    found.have_unaccepted_connections |= sockets::has_input(descriptor);
                    return Ok(());
                }
                found.have_unsent_bytes |= sockets::has_unsent_bytes(descriptor);
                match sockets::input(descriptor) {
                    Input::Nothing => {}
                    Input::Readable => sockets::peek_socket(descriptor, buffer, &mut scan_queued)?,
                    Input::BehindError => input_is_hidden = true,
                }
            }
            Kind::Socket => {}
            Kind::Special => {
                epoll_is_hidden |=
                    descriptors::for_each_stored_word(descriptor, |word| marker.scan_word(word))
                        .is_err();
            }
        }
        Ok(())
    })?;
    if input_is_hidden {
        return Err(SkipCause::SocketError);
    }
    messages::scan(&found, marker);
    values::scan(world.pending_signals(), marker);
    if epoll_is_hidden {
        values::scan_epoll(marker)?;
    }
    Ok(count)
}
