//! Bringing spilled chunks back to anonymous memory.

use super::batch::cells_of;
use super::obstacles::{self, MOST_MAPPINGS};
use crate::base::{Extent, KIB};
use crate::heap::spilled::{self, BARRED, CHUNK_BYTES, SPILLED, STUCK};
use crate::heap::{self, tenure};
use crate::os::{Errno, PAGE, fork, gate, memory, thread};
use crate::roots::{self, SkipCause};
use crate::world::{PATIENCE, Stopped, World};
use core::mem::MaybeUninit;

/// The most chunks that one collection reads back for the sake of what was freed in them.
const MOST_READ: usize = 64;

/// # Safety
/// The chunk must be plain memory, and nothing may use it meanwhile. Without `keeps_contents`,
/// nothing may be in use there.
unsafe fn bring_back(chunk: Extent, keeps_contents: bool) -> Result<(), Errno> {
    const PIECE: usize = 64 * KIB;
    let mut buffer = MaybeUninit::<[u8; PIECE]>::uninit();
    let buffer = buffer.as_mut_ptr().cast::<u8>();
    let size = if keeps_contents { PIECE } else { CHUNK_BYTES };
    for piece in chunk.pieces(size).chain(cells_of(chunk).pieces(size)) {
        let kept = if keeps_contents { piece.len() } else { 0 };
        // SAFETY: the caller's promise. Renewing in place lets the mapping join its neighbours.
        unsafe {
            buffer.copy_from_nonoverlapping(piece.start.as_ptr(), kept);
            memory::renew(piece).or_else(|_| memory::map(piece))?;
            buffer.copy_to_nonoverlapping(piece.start.as_ptr(), kept);
        }
    }
    spilled::set_spilled(chunk, false);
    Ok(())
}

/// Gives up the chunks that are all free, and brings back some that mostly are.
pub fn freed(world: &Stopped, mut mappings: usize) {
    if tenure::stranded_bytes() == 0 {
        return;
    }
    tenure::count_free();
    let (mut read, mut last_end) = (0, heap::extent().start);
    for (chunk, record) in spilled::chunks(heap::extent()) {
        let used_bytes = CHUNK_BYTES - record.free_bytes.get() as usize;
        let is_due = used_bytes == 0 || used_bytes <= CHUNK_BYTES / 4 && read < MOST_READ;
        if !is_due || !record.is(SPILLED) || record.is(BARRED) || obstacles::is_busy(world, chunk) {
            continue;
        }
        // A gap in the middle of a run cuts its mappings in three.
        if chunk.start != last_end && spilled::contains(chunk.start - 1) {
            mappings += 4;
            if mappings >= 2 * MOST_MAPPINGS {
                continue;
            }
        }
        last_end = chunk.end;
        read += usize::from(used_bytes > 0);
        record.writes.set(0);
        // SAFETY: it is not barred, and the world is stopped. A failure leaves it spilled.
        let _ = unsafe { bring_back(chunk, used_bytes > 0) };
    }
}

/// Brings back every chunk that can be.
pub fn all(world: &Stopped) {
    for (chunk, record) in spilled::chunks(heap::extent()) {
        if record.is(SPILLED) && !record.is(BARRED) && !obstacles::is_busy(world, chunk) {
            // SAFETY: as in `freed`.
            let _ = unsafe { bring_back(chunk, true) };
        }
    }
}

/// Brings back the chunks of `extent`, which are barred, before a call of the program's changes its
/// pages. The heap's locks are not needed, and the caller may be a handler that interrupted one.
/// There is no `world` if the collector's lock could not be had, or handlers may run.
///
/// Where that cannot be done, the call meets the file's mapping. Most calls work there alike, and if
/// this one `empties` the pages, that is done for it.
pub fn for_call(world: Option<&mut World>, extent: Extent, empties: bool) {
    let extent = extent.intersect(heap::extent());
    let due = || spilled::chunks(extent).filter(|it| it.1.is(SPILLED));
    if due().any(|it| !it.1.is(STUCK)) {
        let is_shared = match roots::forecast() {
            Err(SkipCause::KernelQueue | SkipCause::SharedMemoryChild) => true,
            _ => obstacles::may_be_pinned() || !gate::is_closed() && !fork::owns_memory(),
        };
        let is_alone = world.is_some() && thread::is_alone();
        let world = world.filter(|_| !is_shared && !gate::is_closed());
        let stopped = world.and_then(|world| world.stop(PATIENCE[2]).ok());
        let is_shared = is_shared || stopped.as_ref().is_some_and(obstacles::is_pinned_now);
        for (chunk, record) in due().filter(|it| !it.1.is(STUCK)) {
            let is_still = match &stopped {
                Some(world) => !obstacles::is_busy(world, chunk),
                None => is_alone,
            };
            // SAFETY: no call has changed the chunk, as each waits for this, and nothing uses it.
            if is_shared || !is_still || unsafe { bring_back(chunk, true) }.is_err() {
                record.set(STUCK);
            }
        }
    }
    if empties && extent.start.is_aligned(PAGE) {
        for (chunk, _) in due() {
            let pages = extent.widen_to(PAGE).intersect(chunk);
            // SAFETY: the program has asked for these pages to be emptied. A filter may allow no
            // more than unmapping and mapping.
            unsafe {
                if memory::renew(pages) == Err(Errno(libc::EPERM)) && memory::unmap(pages) {
                    let _ = memory::map(pages);
                }
            }
        }
    }
}
