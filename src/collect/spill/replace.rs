//! Putting the file's pages in the place of a chunk's own. The world must be stopped.

use super::batch::{Batch, Copy};
use super::obstacles;
use super::remembered::Remembered;
use crate::base::Extent;
use crate::heap::spilled::{self, BARRED, CHOSEN, CHUNK_BYTES};
use crate::heap::tenure;
use crate::os::{Errno, PAGE, memory};
use crate::world::Stopped;

/// Replaces the chunks of `batch` that still qualify, and returns their bytes.
pub fn all(
    world: &Stopped,
    mut batch: Batch,
    file: u32,
    remembered: &mut Remembered,
) -> Result<usize, Errno> {
    tenure::count_free();
    // All are tenured first, so that the pointers among them need no entries.
    for (chunk, record) in batch.chunks.iter().flat_map(|&it| spilled::chunks(it)) {
        let in_use = tenure::bytes_in_use(chunk, record.free_bytes.get() as usize);
        if in_use.is_none_or(|it| it == 0) || record.is(BARRED) || obstacles::is_busy(world, chunk)
        {
            record.clear(CHOSEN);
        } else {
            tenure::grant(chunk);
        }
    }
    let chosen = |chunk: Extent| spilled::chunk_at(chunk.start).filter(|it| it.is(CHOSEN));
    for &chunk in batch.chunks.iter().filter(|&&it| chosen(it).is_some()) {
        // SAFETY: spans cover the chunk, and it is not barred.
        unsafe { remembered.add(chunk) }?;
    }
    let (mut moved_bytes, mut outcome) = (0, Ok(()));
    while let Some(parts) = batch.next_chunk().filter(|_| outcome.is_ok()) {
        let chunk = parts[0].0;
        let Some(record) = chosen(chunk) else {
            continue;
        };
        // From here on it counts as spilled, which is safe even if its pages stay.
        spilled::set_spilled(chunk, true);
        record.file.set(file);
        record.own_pages.set(0);
        record.parts.iter().for_each(|part| part.quiet.set(0));
        record.writes.set(record.writes.get().saturating_add(1));
        moved_bytes += CHUNK_BYTES;
        let mut parts = parts.into_iter().filter(|part| !part.0.is_empty());
        // SAFETY: as above, and nothing writes to it.
        outcome = parts.try_for_each(|(memory, copy)| unsafe { replace(memory, copy) });
    }
    tenure::sort_free_spans();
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
