//! Pointers that only the kernel holds.
//!
//! Pipes, local sockets, epoll sets and event counters are simply looked into while the world is
//! stopped. That costs ordinary I/O nothing, finds pointers however they were written, and lets
//! go of them as soon as they have been read. The rest is on record in `held` and `sent`.

use super::{Unseen, held, sent};
use crate::heap;
use crate::mark::{Marker, scan};
use crate::os::Table;
use crate::os::descriptors::{self, Input, Kind};
use crate::world::Stopped;

/// Returns how many descriptors there were to look into.
pub fn scan(world: &Stopped, buffer: &mut Table<u8>, marker: &mut Marker) -> Result<usize, Unseen> {
    let (mut count, mut input_is_hidden, mut epoll_is_hidden) = (0, false, false);
    let mut sockets = sent::Sockets::default();
    sent::locate();
    descriptors::for_each(buffer, |descriptor, kind, buffer| {
        count += 1;
        let mut scan_queued = |bytes: &[u8]| {
            scan::for_each_pointer(bytes, heap::extent(), |it| marker.scan_word(it.0))
        };
        match kind {
            Kind::Pipe => descriptors::peek_pipe(descriptor, buffer, scan_queued)?,
            Kind::Socket if descriptors::is_local_socket(descriptor) => {
                if descriptors::is_listener(descriptor) {
                    sockets.have_unaccepted_connections |= descriptors::has_input(descriptor);
                    return Ok(());
                }
                sockets.have_unsent_bytes |= descriptors::has_unsent_bytes(descriptor);
                match descriptors::input(descriptor) {
                    Input::Nothing => {}
                    Input::Readable => {
                        descriptors::peek_socket(descriptor, buffer, &mut scan_queued)?
                    }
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
        return Err(Unseen::SocketError);
    }
    sent::scan(&sockets, marker);
    held::scan(world.pending_signals(), marker);
    if epoll_is_hidden {
        held::scan_epoll(marker)?;
    }
    Ok(count)
}
