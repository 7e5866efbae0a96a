//! Putting the file's pages in the place of a chunk's own.

use super::batch::{Batch, Copy};
use super::chunk::Chunk;
use super::obstacles;
use super::remembered::Remembered;
use crate::base::Extent;
use crate::heap::chunks::{self, CHUNK_BYTES};
use crate::heap::{occupancy, old};
use crate::os::{Errno, PAGE, memory};
use crate::world::Pause;

/// Replaces the chunks of `batch` that still qualify, and returns their bytes.
pub fn all(
    pause: &Pause,
    mut batch: Batch,
    file: u32,
    remembered: &mut Remembered,
) -> Result<usize, Errno> {
    Chunk::count_free(pause);
    // All are tenured first, so that the pointers among them need no entries.
    for chunk in batch.chunks.iter().flat_map(|&it| Chunk::within(it)) {
        let is_unused = chunk.bytes_in_use(pause).is_none_or(|it| it == 0);
        if is_unused || chunk.is_altered() || obstacles::is_busy(pause, chunk.extent) {
            chunk.set_chosen(false);
        } else {
            old::tenure(pause, chunk.extent);
        }
    }
    let chosen = |chunk: Extent| Chunk::at(chunk.start).filter(|it| it.is_chosen());
    for &chunk in batch.chunks.iter().filter(|&&it| chosen(it).is_some()) {
        // SAFETY: spans cover the chunk, and it is not altered.
        unsafe { remembered.add(pause, chunk) }?;
    }
    let (mut moved_bytes, mut outcome) = (0, Ok(()));
    while let Some(parts) = batch.next_chunk().filter(|_| outcome.is_ok()) {
        let chunk = parts[0].0;
        let Some(record) = chosen(chunk) else {
            continue;
        };
        // From here on it counts as spilled, which is safe even if its pages stay.
        chunks::set_file_backed(pause, chunk, true);
        record.file.set(file);
        record.own_pages.set(0);
        record.parts.iter().for_each(|part| part.quiet.set(0));
        record.writes.set(record.writes.get().saturating_add(1));
        moved_bytes += CHUNK_BYTES;
        let mut parts = parts.into_iter().filter(|part| !part.0.is_empty());
        // SAFETY: as above, and nothing writes to it.
        outcome = parts.try_for_each(|(memory, copy)| unsafe { replace(memory, copy) });
    }
    occupancy::sort_free_spans(pause);
    outcome.map(|()| moved_bytes)
}

/// On failure `memory` has its contents all the same.
///
/// # Safety
/// `memory` must be plain, and nothing may write to it meanwhile.
unsafe fn replace(memory: Extent, mut copy: Copy) -> Result<(), Errno> {
    // SAFETY: the caller's promise; the copy's mappings are ours, and as long as `memory`.
    unsafe {
        for offset in (0..memory.len()).step_by(PAGE) {
            let page = |it: Extent| (it.start + offset).as_ptr::<[u8; PAGE]>();
            if *page(memory) != *page(copy.view) {
                page(copy.replacement).copy_from_nonoverlapping(page(memory), 1);
            }
        }
        let outcome = memory::move_mapping(copy.replacement, memory);
        if outcome.is_ok() {
            // Its old place is anyone's now.
            copy.replacement = Extent::EMPTY;
        } else if memory::map(memory).is_ok() {
            // The kernel unmapped the destination before it gave up.
            let from = copy.replacement.start.as_ptr::<u8>();
            from.copy_to_nonoverlapping(memory.start.as_ptr(), memory.len());
        }
        outcome
    }
}
