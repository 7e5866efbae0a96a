//! What the child has found, and how the parent comes to the same state as if it had marked itself.
//!
//! The program has run meanwhile. It cannot have touched what was unreachable unless it hides pointers,
//! but then it may have freed such an object, and been given the slot again. So the findings describe
//! objects well enough to notice that.

use super::channel::Channel;
use crate::base::{Address, Extent, KIB, MIB, WORD, hash};
use crate::collect::judge::SPARING;
use crate::heap::origin::Origin;
use crate::heap::state::Flags;
use crate::heap::{self, GRANULE, Object, unstopped};
use crate::mark::{Candidates, Condemned};
use crate::os::{Errno, memory, process};
use crate::spare::hidden;
use crate::stats::Cycle;

const STRETCH: usize = u64::BITS as usize * GRANULE;
const SAMPLE_BYTES: usize = 64;

/// A word of the bitmap of garbage, with a checksum of the objects that it stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stretch {
    start: Address,
    bits: u64,
    checksum: u64,
}

impl Stretch {
    fn empty(start: Address) -> Self {
        Self {
            start,
            bits: 0,
            checksum: 0,
        }
    }

    fn add(&mut self, object: Object) {
        self.bits |= 1 << ((object.extent.start - self.start) / GRANULE);
        let mut sample = [0_u8; SAMPLE_BYTES];
        if !object.is_large() {
            let bytes = object.usable_size().min(SAMPLE_BYTES);
            // SAFETY: small objects stay readable while the marker's thread runs.
            unsafe {
                object
                    .extent
                    .start
                    .as_ptr::<u8>()
                    .copy_to(sample.as_mut_ptr(), bytes)
            };
        } else if !object.is_altered() {
            let _ = memory::copy_through(process::thread_id(), object.extent.start, &mut sample);
        }
        let shape = (object.extent.len() << u16::BITS | object.origin().index()) as u64;
        self.checksum = hash::as_words(&sample).fold(hash::mix(self.checksum, shape), hash::mix);
    }

    /// Those that are allocated now.
    fn objects(self) -> impl Iterator<Item = Object> {
        let rests = core::iter::successors(Some(self.bits), |it| Some(it & it.wrapping_sub(1)));
        let indexes = rests.take_while(|&it| it != 0).map(u64::trailing_zeros);
        indexes.filter_map(move |it| Object::allocated_at(self.start + it as usize * GRANULE))
    }
}

/// A spared object's address above its origin.
#[derive(Clone, Copy)]
struct Spared(usize);

/// The most that [`send`] may need.
pub fn most_bytes() -> usize {
    let small = unstopped::small_space().len();
    let for_objects = small / GRANULE * WORD + small / STRETCH * size_of::<Stretch>();
    // The rest is for origins and mappings.
    for_objects + heap::extent().len() / KIB + 8 * MIB
}

pub fn send(channel: &mut Channel, garbage: &Condemned, cycle: Cycle) -> Result<(), Errno> {
    channel.send(|put| {
        let mut stretch = Stretch::empty(Address::NULL);
        garbage.for_each(|object| {
            if !Extent::new(stretch.start, STRETCH).contains(object.extent.start) {
                let next = Stretch::empty(object.extent.start.align_down(STRETCH));
                put(core::mem::replace(&mut stretch, next));
            }
            stretch.add(object);
        });
        put(stretch);
    })?;
    channel.send(|put| {
        garbage.heap.for_each_object(|object| {
            if object.state.get().is_allocated() && object.flags().has(Flags::UNREACHED) {
                put(Spared(
                    object.extent.start.0 << u16::BITS | object.origin().index(),
                ));
            }
        });
    })?;
    channel.send(|put| SPARING.lock().tallies().iter().copied().for_each(put))?;
    channel.send(|put| put(cycle))
}

/// Makes candidates of the garbage in `heap`, and takes over the verdicts of sparing.
///
/// # Safety
/// The findings must come next. The heap's mappings must be held, and the small space be unaltered.
pub unsafe fn receive(
    channel: &mut Channel,
    heap: Extent,
    candidates: &mut Candidates,
) -> Result<Cycle, Errno> {
    candidates.select_none(heap)?;
    // SAFETY: the lists are those of `send`, in its order.
    unsafe {
        for &then in channel.receive::<Stretch>() {
            let mut now = Stretch::empty(then.start);
            then.objects().for_each(|object| now.add(object));
            if now == then {
                then.objects().for_each(|object| candidates.add(object));
            }
        }
        channel.receive().iter().copied().for_each(flag);
        SPARING.lock().take_over(channel.receive())?;
        Ok(channel.receive()[0])
    }
}

fn flag(Spared(word): Spared) {
    let (start, origin) = (Address(word >> u16::BITS), Origin(word as u16));
    match Object::allocated_at(start).filter(|it| !it.state.get().was_freed()) {
        Some(object) if object.flags().has(Flags::UNREACHED) => {}
        Some(object) if object.origin() == origin => {
            object.state.add_flags_if_allocated(Flags::UNREACHED)
        }
        _ => hidden::protect_origin(origin),
    }
}
