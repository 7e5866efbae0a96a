//! Bringing spilled chunks back to anonymous memory.

use super::batch::{cells_of, read_ahead};
use super::obstacles::{self, MOST_MAPPINGS};
use super::warmth;
use crate::base::{Address, Extent, KIB};
use crate::heap::spilled::{self, BARRED, CHUNK_BYTES, Chunk, LASTING, SPILLED, STUCK};
use crate::heap::{self, slack, tenure};
use crate::os::region::Region;
use crate::os::{Errno, HUGE_PAGE, PAGE, fork, gate, memory, probe, thread};
use crate::roots::{self, SkipCause};
use crate::world::{PATIENCE, Stopped, World};
use core::mem::MaybeUninit;

/// The most chunks that one collection reads back for the sake of what was freed in them.
const MOST_READ: usize = 64;

/// Gives whole chunks anonymous pages again. Their contents pass through `buffer`, or are lost if
/// that is empty.
///
/// # Safety
/// The chunks must be plain memory, and nothing may use them or the buffer meanwhile.
unsafe fn renew(chunks: Extent, buffer: Extent) -> Result<(), Errno> {
    let size = if buffer.is_empty() {
        CHUNK_BYTES
    } else {
        buffer.len()
    };
    for piece in chunks.pieces(size).chain(cells_of(chunks).pieces(size)) {
        let (saved, kept) = (buffer.start.as_ptr::<u8>(), piece.len().min(buffer.len()));
        // SAFETY: the caller's promise. Renewing in place lets the mapping join its neighbours.
        unsafe {
            saved.copy_from_nonoverlapping(piece.start.as_ptr(), kept);
            memory::renew(piece).or_else(|_| memory::map(piece))?;
            if kept == HUGE_PAGE {
                heap::prefer_huge_page(piece);
            }
            saved.copy_to_nonoverlapping(piece.start.as_ptr(), kept);
        }
    }
    chunks
        .pieces(CHUNK_BYTES)
        .for_each(|chunk| spilled::set_spilled(chunk, false));
    Ok(())
}

/// Never inlined: [`for_call`] may run on the program's stack, which has no room for the buffer.
///
/// # Safety
/// As for [`renew`].
#[inline(never)]
unsafe fn bring_back(chunk: Extent) -> Result<(), Errno> {
    read_ahead(chunk);
    let mut buffer = MaybeUninit::<[u8; 64 * KIB]>::uninit();
    let buffer = Extent::new(Address::of(buffer.as_mut_ptr()), size_of_val(&buffer));
    // SAFETY: the caller's promise, and the buffer is this call's.
    unsafe { renew(chunk, buffer) }
}

fn can_return(world: &Stopped, chunk: Extent, record: &Chunk) -> bool {
    record.is(SPILLED) && !record.is(BARRED) && !obstacles::is_busy(world, chunk)
}

/// Counts the mappings that come of bringing chunks back in address order.
pub struct Gaps {
    mappings: usize,
    last_end: Address,
}

impl Gaps {
    pub fn new(mappings: usize) -> Self {
        Self {
            mappings,
            last_end: heap::extent().start,
        }
    }

    /// A gap in the middle of a run cuts its mappings in three.
    fn admit(&mut self, chunks: Extent) -> bool {
        if chunks.start != self.last_end && spilled::contains(chunks.start - 1) {
            self.mappings += 4;
            if self.mappings >= 2 * MOST_MAPPINGS {
                return false;
            }
        }
        self.last_end = chunks.end;
        true
    }
}

/// Gives up the chunks that are all free, and brings back some that mostly are.
pub fn freed(world: &Stopped, gaps: &mut Gaps) {
    if tenure::stranded_bytes() == 0 {
        return;
    }
    tenure::count_free();
    let mut read = 0;
    for (chunk, record) in spilled::chunks(heap::extent()) {
        let used_bytes = CHUNK_BYTES - record.free_bytes.get() as usize;
        let is_due = used_bytes == 0 || used_bytes <= CHUNK_BYTES / 4 && read < MOST_READ;
        if !is_due || !can_return(world, chunk, record) || !gaps.admit(chunk) {
            continue;
        }
        read += usize::from(used_bytes > 0);
        record.writes.set(0);
        // SAFETY: it is not barred, and the world is stopped. A failure leaves it spilled.
        let _ = unsafe {
            match used_bytes {
                0 => renew(chunk, Extent::EMPTY),
                _ => bring_back(chunk),
            }
        };
    }
}

/// Whether [`rewritten`] would find work. A thread's stack may stay busy for good.
pub fn is_any_rewritten(world: &Stopped) -> bool {
    spilled::chunks(heap::extent()).any(|(chunk, record)| is_due(world, chunk, record))
}

fn is_due(world: &Stopped, chunk: Extent, record: &Chunk) -> bool {
    warmth::is_rewritten(record) && can_return(world, chunk, record)
}

/// Brings back the chunks of `extent` that the program has rewritten. Small blocks get their huge
/// pages again, without which a hot heap is a tenth slower.
pub fn rewritten(world: &Stopped, extent: Extent, gaps: &mut Gaps) {
    let is_due = |&(chunk, record): &(Extent, &Chunk)| is_due(world, chunk, record);
    let buffer = Region::new();
    for page in extent.widen_to(HUGE_PAGE).pieces(HUGE_PAGE) {
        let due = || spilled::chunks(page.intersect(heap::extent())).filter(is_due);
        let is_whole = due().count() == HUGE_PAGE / CHUNK_BYTES
            && page.start < heap::boundary()
            && !slack::is_limited()
            && buffer.reserve(HUGE_PAGE).is_ok();
        if is_whole && gaps.admit(page) {
            page.pieces(CHUNK_BYTES).for_each(read_ahead);
            // SAFETY: as in `freed`, and the buffer is this call's.
            let _ = unsafe { renew(page, Extent::new(buffer.base(), HUGE_PAGE)) };
            continue;
        }
        for (chunk, _) in due().filter(|it| gaps.admit(it.0)) {
            // SAFETY: as in `freed`.
            let _ = unsafe { bring_back(chunk) };
        }
    }
}

/// Brings back the chunks of a file, and tells whether any came.
pub fn file(world: &Stopped, number: u32, gaps: &mut Gaps) -> bool {
    let mut has_any = false;
    for (chunk, record) in spilled::chunks(heap::extent()).filter(|it| it.1.file.get() == number) {
        if can_return(world, chunk, record) && gaps.admit(chunk) {
            // SAFETY: as in `freed`.
            has_any |= unsafe { bring_back(chunk) }.is_ok();
        }
    }
    has_any
}

/// Brings back every chunk that can be.
pub fn all(world: &Stopped) {
    for (chunk, record) in spilled::chunks(heap::extent()) {
        if can_return(world, chunk, record) {
            // SAFETY: as in `freed`.
            let _ = unsafe { bring_back(chunk) };
        }
    }
}

/// What a call of the program's does to the contents of pages.
#[derive(Clone, Copy, Default)]
pub struct Effect {
    empties: Extent,
    /// Takes in the other, and is more where the kernel cannot be asked.
    may_empty: Extent,
}

impl Effect {
    /// `emptying` is the advice that is to empty `extent`, or zero, and `flags` are those that its
    /// chunks had. The kernel refuses advice that it does not know, and stops at a locked page.
    pub fn of(extent: Extent, emptying: i32, flags: u8) -> Self {
        if emptying == 0 || !extent.start.is_aligned(PAGE) {
            return Self::default();
        }
        let extent = extent.widen_to(PAGE);
        let minds_locks = flags & BARRED != 0 && emptying != libc::MADV_DONTNEED_LOCKED;
        // SAFETY: the range is empty.
        let reach = match unsafe { memory::advise(Extent::new(extent.start, 0), emptying) } {
            Ok(()) if minds_locks => probe::before_first_lock(extent),
            Ok(()) => Ok(extent),
            Err(Errno::INVALID) => Ok(Extent::EMPTY),
            Err(error) => Err(error),
        };
        Self {
            // It may also stop at a mapping that the program has put there.
            empties: reach
                .ok()
                .filter(|_| flags & LASTING == 0)
                .unwrap_or_default(),
            may_empty: reach.unwrap_or(extent),
        }
    }
}

/// Brings back the chunks of `extent`, a barred part of the heap, before a call of the program's
/// changes its pages. The heap's locks are not needed, and the caller may be a handler that interrupted one.
/// There is no `world` if the collector's lock could not be had, or handlers may run.
///
/// Where that cannot be done, the call meets the file's mapping. Most calls work there alike, and if
/// this one empties the pages, that is done for it.
pub fn for_call(world: Option<&mut World>, extent: Extent, effect: Effect) {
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
            // A call that is meant to release memory must not take it all first.
            let is_unwanted =
                effect.empties.intersect(chunk) == chunk && cells_of(chunk).is_empty();
            // SAFETY: no call has changed the chunk, as each waits for this, and nothing uses it.
            let recall = || unsafe {
                match is_unwanted {
                    true => renew(chunk, Extent::EMPTY),
                    false => bring_back(chunk),
                }
            };
            if is_shared || !is_still || recall().is_err() {
                record.set(STUCK);
            }
        }
    }
    for (chunk, _) in due() {
        let pages = effect.may_empty.intersect(chunk);
        if !pages.is_empty() {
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
