//! A batch: chunks that go to one file, from writing them until each is replaced or left alone.
//!
//! The file holds the chunks, then the state bytes of those in the small space, then a spare page.

use super::chunk::Chunk;
use super::refusal::Refusal;
use super::{obstacles, store};
use crate::base::{Address, Extent, MIB};
use crate::heap::chunks::{self, CHUNK_BYTES};
use crate::heap::{self, state};
use crate::os::file::{self, File};
use crate::os::{Errno, PAGE, memory};

/// Pages that wait to be written count against a cgroup, and cannot be evicted.
const SYNC_BYTES: usize = 8 * MIB;

/// The state bytes of a chunk; none in the large space.
pub fn cells_of(chunk: Extent) -> Extent {
    match chunk.start < heap::boundary() {
        true => state::cells_of(chunk),
        false => Extent::EMPTY,
    }
}

/// Starts to read a spilled chunk in one piece.
pub fn read_ahead(chunk: Extent) {
    if chunks::is_file_backed(chunk.start) {
        [chunk, cells_of(chunk)]
            .into_iter()
            .for_each(|it| memory::Hint::ReadAhead.give(it));
    }
}

fn cell_bytes(chunks: &[Extent]) -> usize {
    chunks.iter().map(|&chunk| cells_of(chunk).len()).sum()
}

fn file_bytes(chunks: &[Extent]) -> usize {
    chunks.len() * CHUNK_BYTES + cell_bytes(chunks) + PAGE
}

/// How many of `chunks` fit a file of `bytes`.
pub fn fitting(chunks: &[Extent], bytes: usize) -> usize {
    let fits = |&count: &usize| file_bytes(&chunks[..count]) <= bytes;
    (1..=chunks.len()).rev().find(fits).unwrap_or(0)
}

/// A stretch of the file, mapped twice. It is unmapped when dropped, unless it has been moved.
pub struct Copy {
    /// For comparing, so that the other mapping gets no page tables.
    pub view: Extent,
    /// What takes the memory's place.
    pub replacement: Extent,
}

impl Copy {
    fn split_off_front(&mut self, bytes: usize) -> Self {
        let front = |it: &mut Extent| {
            it.start = it.start + bytes;
            Extent::new(it.start - bytes, bytes)
        };
        Self {
            view: front(&mut self.view),
            replacement: front(&mut self.replacement),
        }
    }
}

impl Drop for Copy {
    fn drop(&mut self) {
        for mapping in [self.view, self.replacement] {
            // SAFETY: both mappings are this copy's alone.
            let _ = !mapping.is_empty() && unsafe { memory::unmap(mapping) };
        }
    }
}

pub struct Batch<'a> {
    pub chunks: &'a [Extent],
    contents: Copy,
    cells: Copy,
    spare: Copy,
}

impl<'a> Batch<'a> {
    /// Writes the chunks while the program runs, and opens files for that. `None` if some were
    /// unmapped meanwhile.
    pub fn write(chunks: &'a [Extent]) -> Result<Option<Self>, Refusal> {
        let mut whole = match write_and_map(chunks) {
            Err(Refusal::Write(Errno(libc::EFAULT))) => return Ok(None),
            outcome => outcome?,
        };
        Ok(Some(Self {
            chunks,
            contents: whole.split_off_front(chunks.len() * CHUNK_BYTES),
            cells: whole.split_off_front(cell_bytes(chunks)),
            spare: whole,
        }))
    }

    pub fn file_bytes(&self) -> usize {
        file_bytes(self.chunks)
    }

    /// A mapping of the spare page, which the caller must unmap.
    pub fn take_anchor(&mut self) -> Extent {
        core::mem::replace(&mut self.spare.view, Extent::EMPTY)
    }

    /// Splits off up to `count` chunks, and reads their copies in so that the pause need not.
    pub fn next_part(&mut self, count: usize) -> Result<Option<Self>, Refusal> {
        let chunks = self.chunks.split_off(..count.min(self.chunks.len()));
        let Some(chunks) = chunks.filter(|it| !it.is_empty()) else {
            return Ok(None);
        };
        let part = Self {
            chunks,
            contents: self.contents.split_off_front(chunks.len() * CHUNK_BYTES),
            cells: self.cells.split_off_front(cell_bytes(chunks)),
            spare: self.spare.split_off_front(0),
        };
        let pages = [part.contents.view, part.cells.view].map(|it| it.pieces(PAGE));
        match pages
            .into_iter()
            .flatten()
            .all(|it| memory::is_readable(it.start))
        {
            true => Ok(Some(part)),
            false => Err(Refusal::Write(Errno(libc::EIO))),
        }
    }

    /// The next chunk and its state bytes, each with its copy.
    pub fn next_chunk(&mut self) -> Option<[(Extent, Copy); 2]> {
        let &chunk = self.chunks.split_off_first()?;
        let cells = cells_of(chunk);
        Some([
            (chunk, self.contents.split_off_front(CHUNK_BYTES)),
            (cells, self.cells.split_off_front(cells.len())),
        ])
    }
}

fn write_and_map(chunks: &[Extent]) -> Result<Copy, Refusal> {
    static ZEROS: [u8; PAGE] = [0; PAGE];
    obstacles::recheck_altered()?;
    let file = store::create()?;
    let mut unsynced = 0;
    let mut append = |range: Extent| {
        unsynced += range.len();
        // SAFETY: only the kernel reads the range, and it reports a fault as an error.
        let bytes = unsafe { core::slice::from_raw_parts(range.start.as_ptr(), range.len()) };
        file::write_all(file.descriptor(), bytes)?;
        if unsynced >= SYNC_BYTES + SYNC_BYTES / 8 {
            unsynced = 0;
            store::sync(&file)?;
        }
        Ok(())
    };
    let contents = chunks.iter().try_for_each(|&chunk| {
        if Chunk::at(chunk.start).is_some_and(|it| !it.is_altered()) {
            read_ahead(chunk);
            return append(chunk);
        }
        // Its place in the file stays, but must not show its contents.
        chunk
            .pieces(PAGE)
            .try_for_each(|_| append(Extent::of(&ZEROS)))
    });
    let cells = chunks.iter().map(|&chunk| cells_of(chunk));
    let mut rest = cells
        .filter(|it| !it.is_empty())
        .chain([Extent::of(&ZEROS)]);
    contents
        .and_then(|()| rest.try_for_each(append))
        .and_then(|()| store::sync(&file))
        .map_err(Refusal::Write)?;

    let bytes = file_bytes(chunks);
    let mut copy = Copy {
        view: map(&file, bytes, libc::PROT_READ)?,
        replacement: Extent::EMPTY,
    };
    copy.replacement = map(&file, bytes, libc::PROT_READ | libc::PROT_WRITE)?;
    // The kernel would read far round each fault, and so evict the pages in use again and again.
    memory::Hint::NoReadAhead.give(copy.replacement);
    // A core dump includes a private mapping of a file only if it has been written to. Its parts
    // inherit that.
    // SAFETY: the spare page is ours, and writable.
    unsafe { (copy.replacement.end - 1).as_ptr::<u8>().write_volatile(0) };
    Ok(copy)
}

fn map(file: &File, bytes: usize, protection: i32) -> Result<Extent, Errno> {
    let anywhere = Extent::new(Address::NULL, bytes);
    // SAFETY: the kernel chooses a free place.
    unsafe { memory::mmap(anywhere, protection, libc::MAP_PRIVATE, file.descriptor()) }
}
