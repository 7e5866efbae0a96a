//! Pointers that only the kernel holds.
//!
//! Pipes, local sockets, epoll sets and event counters are simply looked into while the world is
//! stopped. That costs ordinary I/O nothing, finds pointers however they were written, and lets
//! go of them as soon as they have been read. The rest is on record in `held`.

use super::{Unseen, held};
use crate::heap;
use crate::mark::{Marker, scan};
use crate::os::Table;
use crate::os::descriptors::{self, Kind};
use crate::world::Stopped;

/// Returns how many descriptors there were to look into.
pub fn scan(world: &Stopped, buffer: &mut Table<u8>, marker: &mut Marker) -> Result<usize, Unseen> {
    let (mut count, mut network_is_busy, mut epoll_is_hidden) = (0, false, false);
    descriptors::for_each(buffer, |descriptor, kind, buffer| {
        count += 1;
        let mut scan_queued = |bytes: &[u8]| {
            scan::for_each_pointer(bytes, heap::extent(), |it| marker.scan_word(it.0))
        };
        match kind {
            Kind::Pipe => descriptors::peek_pipe(descriptor, buffer, scan_queued)?,
            Kind::Socket if descriptors::is_local_socket(descriptor) => {
                // In this order, bytes that arrive meanwhile are seen by one of the two.
                network_is_busy |= descriptors::hides_bytes(descriptor);
                if descriptors::can_peek(descriptor) {
                    descriptors::peek_socket(descriptor, buffer, &mut scan_queued)?;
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
    held::scan(world.pending_signals(), network_is_busy, marker);
    if epoll_is_hidden {
        held::scan_epoll(marker)?;
    }
    Ok(count)
}
