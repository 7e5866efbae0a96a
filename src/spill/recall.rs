//! Bringing spilled chunks back to anonymous memory.

use super::batch::{cells_of, read_ahead};
use super::chunk::Chunk;
use super::obstacles::{self, MOST_MAPPINGS};
use super::warmth;
use crate::base::{Address, Extent, KIB, Stopped};
use crate::heap::chunks::{self, ALTERED, ALTERED_ON_FILE, CHUNK_BYTES, FILE_BACKED, UNLISTED};
use crate::heap::{self, address_space, occupancy};
use crate::os::region::Region;
use crate::os::{Errno, HUGE_PAGE, PAGE, confinement, fork, memory, probe, sandbox, thread};
use crate::roots::{self, SkipCause};
use crate::world::{Pause, Place, World};
use core::mem::MaybeUninit;

/// The most chunks that one collection reads back for the sake of what was freed in them.
const MOST_READ: usize = 64;

/// Gives whole chunks anonymous pages again. Their contents pass through `buffer`, or are lost if
/// that is empty.
///
/// # Safety
/// The chunks must be plain memory, and nothing may use them or the buffer meanwhile.
unsafe fn renew(stopped: &Stopped, whole: Extent, buffer: Extent) -> Result<(), Errno> {
    let size = if buffer.is_empty() {
        CHUNK_BYTES
    } else {
        buffer.len()
    };
    for piece in whole.pieces(size).chain(cells_of(whole).pieces(size)) {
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
    whole
        .pieces(CHUNK_BYTES)
        .for_each(|chunk| chunks::set_file_backed(stopped, chunk, false));
    Ok(())
}

/// Never inlined: [`for_call`] may run on the program's stack, which has no room for the buffer.
///
/// # Safety
/// As for [`renew`].
#[inline(never)]
unsafe fn bring_back(stopped: &Stopped, chunk: Extent) -> Result<(), Errno> {
    read_ahead(chunk);
    let mut buffer = MaybeUninit::<[u8; 64 * KIB]>::uninit();
    let buffer = Extent::new(Address::of(buffer.as_mut_ptr()), size_of_val(&buffer));
    // SAFETY: the caller's promise, and the buffer is this call's.
    unsafe { renew(stopped, chunk, buffer) }
}

fn can_return(pause: &Pause, chunk: Chunk) -> bool {
    chunk.is_spilled() && !chunk.is_altered() && !obstacles::is_busy(pause, chunk.extent)
}

/// Brings back those of `chunks` that can be, and tells whether any came.
pub fn each(pause: &Pause, chunks: impl Iterator<Item = Chunk>, gaps: &mut Gaps) -> bool {
    let due = chunks.filter(|&it| can_return(pause, it) && gaps.admit(it.extent));
    due.fold(false, |any, it| {
        // SAFETY: it is not altered, and the world is stopped. A failure leaves it spilled.
        any | unsafe { bring_back(pause, it.extent) }.is_ok()
    })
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
    fn admit(&mut self, run: Extent) -> bool {
        if run.start != self.last_end && chunks::is_file_backed(run.start - 1) {
            self.mappings += 4;
            if self.mappings >= 2 * MOST_MAPPINGS {
                return false;
            }
        }
        self.last_end = run.end;
        true
    }
}

/// Gives up the chunks that are all free, and brings back some that mostly are.
pub fn freed(pause: &Pause, gaps: &mut Gaps) {
    if chunks::stranded_bytes() == 0 {
        return;
    }
    Chunk::count_free(pause);
    let mut read = 0;
    for chunk in Chunk::all() {
        let used_bytes = CHUNK_BYTES - chunk.free_bytes.get() as usize;
        let is_due = used_bytes == 0 || used_bytes <= CHUNK_BYTES / 4 && read < MOST_READ;
        if !is_due || !can_return(pause, chunk) || !gaps.admit(chunk.extent) {
            continue;
        }
        read += usize::from(used_bytes > 0);
        chunk.writes.set(0);
        // SAFETY: as in `each`.
        let _ = unsafe {
            match used_bytes {
                0 => renew(pause, chunk.extent, Extent::EMPTY),
                _ => bring_back(pause, chunk.extent),
            }
        };
        // That gives back the free pages that came with them.
        if used_bytes > 0 && read % 8 == 0 {
            occupancy::sort_free_spans(pause);
        }
    }
}

/// Whether [`rewritten`] would bring it back. A thread's stack may stay busy for good.
pub fn is_due(pause: &Pause, chunk: Chunk) -> bool {
    warmth::is_rewritten(chunk) && can_return(pause, chunk)
}

/// Brings back the chunks of `extent` that the program has rewritten. Slabs get their huge
/// pages again, without which a hot heap is a tenth slower.
pub fn rewritten(pause: &Pause, extent: Extent, gaps: &mut Gaps) {
    let buffer = Region::new();
    for page in extent.widen_to(HUGE_PAGE).pieces(HUGE_PAGE) {
        let due = || Chunk::within(page.intersect(heap::extent())).filter(|&it| is_due(pause, it));
        let is_whole = due().count() == HUGE_PAGE / CHUNK_BYTES
            && page.start < heap::boundary()
            && !address_space::is_limited()
            && buffer.reserve(HUGE_PAGE).is_ok();
        if is_whole && gaps.admit(page) {
            page.pieces(CHUNK_BYTES).for_each(read_ahead);
            // SAFETY: as in `each`, and the buffer is this call's.
            let _ = unsafe { renew(pause, page, Extent::new(buffer.base(), HUGE_PAGE)) };
        } else {
            each(pause, due(), gaps);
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
    /// chunks had. `None` if no chunk is, or is about to be, spilled.
    pub fn of(extent: Extent, emptying: i32, flags: u8) -> Option<Self> {
        if flags & FILE_BACKED == 0 && !Chunk::within(extent).any(Chunk::is_chosen) {
            return None;
        }
        confinement::look_for_unseen_filter();
        if emptying == 0 || !extent.start.is_aligned(PAGE) {
            return Some(Self::default());
        }
        // The kernel refuses advice that it does not know, and stops at a locked page.
        let extent = extent.widen_to(PAGE);
        let minds_locks = flags & ALTERED != 0 && emptying != libc::MADV_DONTNEED_LOCKED;
        // SAFETY: the range is empty.
        let reach = match unsafe { memory::advise(Extent::new(extent.start, 0), emptying) } {
            Ok(()) if minds_locks => probe::before_first_lock(extent),
            Ok(()) => Ok(extent),
            Err(Errno::INVALID) => Ok(Extent::EMPTY),
            Err(error) => Err(error),
        };
        Some(Self {
            // It may also stop at a mapping that the program has put there.
            empties: reach
                .ok()
                .filter(|_| flags & UNLISTED == 0)
                .unwrap_or_default(),
            may_empty: reach.unwrap_or(extent),
        })
    }
}

/// Brings back the chunks of `extent`, an altered part of the heap, before a call of the program's
/// changes its pages. The heap's locks are not needed, and the caller may be a handler that interrupted one.
/// There is no `world` if the collector's lock could not be had, or handlers may run.
///
/// Where that cannot be done, the call meets the file's mapping. Most calls work there alike, and if
/// this one empties the pages, that is done for it.
pub fn for_call(world: Option<&mut World>, extent: Extent, effect: Effect) {
    let due = || Chunk::within(extent).filter(|it| it.is_spilled());
    let movable = || due().filter(|it| !it.flags.is(ALTERED_ON_FILE));
    if movable().next().is_some() {
        let is_shared = match roots::forecast() {
            Err(SkipCause::KernelQueue | SkipCause::SharedMemoryChild) => true,
            _ => obstacles::may_be_pinned() || !sandbox::is_active() && !fork::owns_memory(),
        };
        // SAFETY: there is no other thread, and with a world no handler runs.
        let alone = (world.is_some() && thread::is_alone()).then(|| unsafe { Stopped::assume() });
        let world = world.filter(|_| !is_shared && !sandbox::is_active());
        let pause = world.and_then(|world| world.stop(Place::Anywhere).ok());
        let is_shared = is_shared || pause.as_ref().is_some_and(obstacles::is_pinned_now);
        for Chunk {
            extent: chunk,
            flags,
            ..
        } in movable()
        {
            let still = match &pause {
                Some(pause) => (!obstacles::is_busy(pause, chunk)).then_some(&**pause),
                None => alone.as_ref(),
            };
            // A call that is meant to release memory must not take it all first.
            let is_unwanted =
                effect.empties.intersect(chunk) == chunk && cells_of(chunk).is_empty();
            // SAFETY: no call has changed the chunk, as each waits for this, and nothing uses it.
            let recall = |stopped| unsafe {
                match is_unwanted {
                    true => renew(stopped, chunk, Extent::EMPTY),
                    false => bring_back(stopped, chunk),
                }
            };
            if is_shared || still.map(recall) != Some(Ok(())) {
                flags.update(|it| it | ALTERED_ON_FILE);
            }
        }
    }
    for chunk in due() {
        let pages = effect.may_empty.intersect(chunk.extent);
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
