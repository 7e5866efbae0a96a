//! What the kernel holds for io_uring: the `user_data` and the buffers of requests under way.
//!
//! Invariant: a cycle runs only if every request that the kernel has taken from a ring went on
//! record before that, and a request leaves the record only once its last completion is in the
//! ring, which is a root. It holds because:
//!
//! - The wrappers in `cshim/uring` read the new submissions before they let the kernel at them.
//! - The kernel counts what it takes. If it is ahead of the record, something went unseen: by an
//!   inline call, its polling thread or another process. The ring is then lost until it is closed.
//! - Requests with the same `user_data` cannot be told apart, so they leave together. One whose
//!   completion was not read stays, as after an overflow until the kernel has found room.
//! - A ring that no wrapper has seen shows among the mappings or the descriptors.

mod record;
mod request;
mod ring;

use super::descriptors;
use crate::base::relaxed::Word;
use crate::base::{Address, Extent, Stopped};
use crate::mark::Marker;
use crate::os::maps::{Backing, Mapping};
use crate::os::{Lock, Locks, PAGE, Table, clock, file, memory};
use crate::roots::skip::{self, SkipCause};
use record::{Record, Use};
pub use ring::distrust_all;
use ring::{Parameters, Ring};

struct Shard {
    rings: Table<Ring>,
    record: Record,
}

/// Split by descriptor, so that threads with a ring each seldom wait for each other.
#[repr(align(128))]
struct Padded(Lock<Shard>);

static SHARDS: [Padded; 7] = [const {
    Padded(Lock::new(Shard {
        rings: Table::new(),
        record: Record::new(),
    }))
}; 7];
static RINGS: Word = Word::new(0);

fn shards() -> impl Iterator<Item = &'static Lock<Shard>> {
    SHARDS.iter().map(|shard| &shard.0)
}

fn shard_of(descriptor: i32) -> &'static Lock<Shard> {
    &SHARDS[descriptor as usize % SHARDS.len()].0
}

/// A descriptor that has been used again means the newest ring.
fn with_ring(descriptor: i32, change: impl FnOnce(&mut Ring, &mut Record)) {
    let Shard { rings, record } = &mut *shard_of(descriptor).lock();
    if let Some(ring) = rings.iter_mut().rfind(|it| it.descriptor == descriptor) {
        change(ring, record);
    }
}

impl Shard {
    /// Forgets the rings that are closed and unmapped.
    fn prune(&mut self) {
        for index in (0..self.rings.len()).rev() {
            let ring = self.rings[index];
            if ring.is_unmapped() && !ring.is_open() {
                let is_busy = ring.unfinished > 0 || ring.is_lost;
                if self
                    .record
                    .close(ring.serial, is_busy, clock::now())
                    .is_err()
                {
                    skip::note_unrecorded();
                }
                self.rings.copy_within(index + 1.., index);
                self.rings.truncate(self.rings.len() - 1);
                RINGS.sub(1);
            }
        }
    }
}

/// Whether a wrapper has seen a ring that may still be there.
pub extern "C" fn any_exists() -> bool {
    RINGS.get() > 0
}

pub extern "C" fn note_ring(descriptor: i32, parameters: &Parameters) {
    let mut shard = shard_of(descriptor).lock();
    shard.prune();
    let has_descriptor = parameters.flags & ring::REGISTERED_FD_ONLY == 0;
    let Some(identity) = file::identify(descriptor).ok().filter(|_| has_descriptor) else {
        return skip::note_unrecorded();
    };
    // An old liburing also passes through the wrapper of `syscall`.
    let is_known = |it: &Ring| it.descriptor == descriptor && it.identity.is_same_file(&identity);
    if !shard.rings.iter().any(is_known) {
        match shard
            .rings
            .push(Ring::new(descriptor, identity, parameters))
        {
            Ok(()) => _ = RINGS.add(1),
            Err(_) => skip::note_unrecorded(),
        }
    }
}

pub extern "C" fn note_mapping(descriptor: i32, offset: usize, memory: Extent) {
    with_ring(descriptor, |ring, _| {
        if ring.identity.is_at(descriptor) {
            ring.note_mapping(offset, memory);
        }
    });
}

pub extern "C" fn before_unmapping(memory: Extent) {
    for shard in shards() {
        let Shard { rings, record } = &mut *shard.lock();
        rings
            .iter_mut()
            .for_each(|ring| ring.note_unmapping(memory, record));
    }
}

/// Comes around each call that may submit or wait. From liburing, it also gets the address of
/// the `entries`, and if the call will publish them, how many have ever been `prepared`.
pub extern "C" fn update(descriptor: i32, entries: Address, prepared: Option<&u32>) {
    with_ring(descriptor, |ring, record| {
        if entries.is_null() || entries == ring.entries() {
            ring.follow(record, prepared.copied());
        }
    });
}

/// Puts `address` in the place of what was registered under `id`. With [`Use::Request`], `id` is a
/// tag that will come back as a completion.
pub extern "C" fn note_registered(descriptor: i32, usage: Use, id: usize, address: usize) {
    with_ring(descriptor, |ring, record| {
        let owner = (ring.serial, usage);
        let outcome = if usage == Use::Request {
            ring.expect(record, id)
        } else {
            let _ = record.release(owner, id);
            record
                .open(owner, id)
                .and_then(|()| record.hold(owner, id, address))
        };
        ring.is_lost |= outcome.is_err();
    });
}

pub extern "C" fn note_buffers_unregistered(descriptor: i32) {
    with_ring(descriptor, |ring, record| {
        record.release_all((ring.serial, Use::RegisteredBuffer))
    });
}

fn any_ring(is_it: impl Fn(&Ring) -> bool, if_in_use: bool) -> bool {
    shards().any(|it| {
        it.try_lock()
            .map_or(if_in_use, |it| it.rings.iter().any(&is_it))
    })
}

/// Whether `descriptor` is a ring that is not on record. Such a one need have no mapping.
pub(super) fn is_unknown(descriptor: i32) -> bool {
    ring::is_ring(descriptor) == Some(true) && !any_ring(|it| it.identity.is_at(descriptor), true)
}

/// Finds the open rings that were not followed when last seen. Other threads may run, and this may be
/// a signal handler, so a shard that is in use is left to the pause.
pub(super) fn forecast() -> Result<(), SkipCause> {
    let is_lost = any_ring(|it| !it.is_followed() && it.is_open(), false);
    if is_lost || descriptors::low_special_ones().any(is_unknown) {
        return Err(SkipCause::KernelQueue);
    }
    Ok(())
}

/// Whether the record has all that the kernel holds.
pub fn check(_: &Stopped, mappings: &[Mapping]) -> Result<(), SkipCause> {
    let is_probed = mappings.iter().any(|it| it.backing == Backing::Unknown);
    let (mut is_complete, mut known) = (true, 0);
    for mut shard in shards().map(Lock::lock) {
        if !is_probed {
            shard
                .rings
                .iter_mut()
                .for_each(|ring| ring.confirm_parts(mappings));
        }
        shard.prune();
        shard.record.expire(clock::now());
        for ring in shard.rings.iter_mut() {
            is_complete &= !is_probed && ring.is_complete();
            known += mappings.iter().filter(|it| ring.owns(it)).count();
        }
    }
    let is_complete = is_complete && known == ring_mappings(mappings).count();
    is_complete.then_some(()).ok_or(SkipCause::KernelQueue)
}

fn ring_mappings(mappings: &[Mapping]) -> impl Iterator<Item = &Mapping> {
    mappings.iter().filter(|it| it.backing == Backing::IoUring)
}

/// Marks what is on record, and scans the rings in place: some kernels refuse to copy them.
pub fn scan(mappings: &[Mapping], marker: &mut dyn Marker) -> Result<(), SkipCause> {
    for page in ring_mappings(mappings).flat_map(|it| it.extent.pieces(PAGE)) {
        if !memory::is_readable(page.start) {
            return Err(SkipCause::KernelQueue);
        }
        // SAFETY: the page is readable.
        unsafe { marker.scan(page) };
    }
    for shard in shards().map(Lock::lock) {
        shard.record.words().for_each(|word| marker.scan_word(word));
    }
    Ok(())
}

pub fn locks() -> impl Locks {
    SHARDS.iter().map(|shard| &shard.0.raw)
}
