//! Reading all file-backed chunks that a marking reaches, without bringing them back.
//!
//! Only a few chunks are *open* at a time. An object in another is *deferred*: it gets a bit, and its chunk
//! a place in a queue. So a chunk is read for many objects at once, whatever leads to them, and the pages
//! of one that closes go back to the disk.
//!
//! All of this belongs to the one thread that marks. Closing changes no contents, so the program may run.

use super::chunks::{self, CHUNK_BYTES, ChunkTable};
use super::layout::{GRANULE, boundary};
use super::object::Object;
use super::{old, space, state};
use crate::base::relaxed::{Flag, U8, Word};
use crate::base::{Address, Extent, KIB, Stopped, WORD};
use crate::os::pages::{PageMap, Pages, Runs};
use crate::os::{Errno, PAGE, memory};

const BITS: usize = usize::BITS as usize;
const MOST_OPEN: usize = 16;
/// A chunk that is needed more often stays in the kernel's cache until the end.
const MOST_EVICTIONS: u8 = 3;
/// Links in no order cost a read each. So where the cache is too small, a chunk that has been opened so
/// often counts as reached in whole.
const MOST_OPENINGS: u8 = 64;
/// From so many objects on, one long read costs less than a fault for each.
const WORTH_READING_AHEAD: usize = 8;

struct Record {
    /// A bit for each page that the program had in its page tables.
    used_pages: Word,
    /// While the chunk is queued, the start of the next one, or its own.
    next: Word,
    openings: U8,
    is_open: Flag,
}

// SAFETY: these are all integers.
static RECORDS: ChunkTable<Record> = unsafe { ChunkTable::new() };
/// A bit for each granule from which the rest of an object is to be scanned.
// SAFETY: as above.
static STARTS: ChunkTable<[Word; CHUNK_BYTES / GRANULE / BITS]> = unsafe { ChunkTable::new() };
static FIRST: Word = Word::new(0);
static LAST: Word = Word::new(0);
static OPEN: [Word; MOST_OPEN] = [const { Word::new(0) }; MOST_OPEN];
static OPENED: Word = Word::new(0);
static IS_ACTIVE: Flag = Flag::new(false);
static FITS_CACHE: Flag = Flag::new(false);

/// Has the next marking take in the file-backed chunks. They must stay so until that has ended.
pub fn begin(_: &Stopped, fits_cache: bool) -> Result<(), Errno> {
    let heap = space::extent();
    for (is_small, bytes) in [
        (true, boundary() - heap.start),
        (false, heap.end - boundary()),
    ] {
        RECORDS.cover(is_small, bytes)?;
        STARTS.cover(is_small, bytes)?;
    }
    let page_map = PageMap::open();
    for (run, page_map) in chunks::file_backed_runs(heap).zip(page_map.iter().cycle()) {
        // A page that is missed only has to be read again.
        let _ = page_map.for_each_run(run, Pages::Mapped, note_used);
    }
    FITS_CACHE.set(fits_cache);
    IS_ACTIVE.set(true);
    Ok(())
}

fn note_used(pages: Extent) {
    for (chunk, record) in records(pages) {
        let part = pages.intersect(chunk);
        let bits = usize::MAX >> (BITS - part.len() / PAGE);
        (record.used_pages).or(bits << ((part.start - chunk.start) / PAGE));
    }
}

#[inline]
pub fn is_active() -> bool {
    IS_ACTIVE.get()
}

/// The state bytes of the slabs in `extent`.
fn states_of(extent: Extent) -> Extent {
    let [start, end] = [extent.start, extent.end].map(|it| it.min(boundary()));
    state::cells_of(Extent::between(start, end))
}

/// Starts to read the state bytes of file-backed chunks.
pub fn read_states(chunks: Extent) {
    (chunks.pieces(4 * CHUNK_BYTES)).for_each(|part| memory::Hint::ReadAhead.give(states_of(part)));
}

/// Sends them back, unless this pause has made them the process's own.
pub fn evict_states(chunks: Extent) {
    if !old::is_under_review() {
        memory::page_out(states_of(chunks));
    }
}

/// Sends back all that was read. No marker may be at work.
pub fn end() {
    if !IS_ACTIVE.replace(false) {
        return;
    }
    for run in chunks::file_backed_runs(space::extent()) {
        records(run).for_each(|(chunk, record)| evict(chunk, record));
    }
    OPEN.iter().chain([&FIRST]).for_each(|it| it.set(0));
    RECORDS.clear();
    STARTS.clear();
}

fn records(extent: Extent) -> impl Iterator<Item = (Extent, &'static Record)> {
    let chunks = extent.widen_to(CHUNK_BYTES).pieces(CHUNK_BYTES);
    chunks.filter_map(|chunk| Some((chunk, RECORDS.at(chunk.start)?)))
}

/// Passes on the parts of `range`, which lies in one object, that can be scanned now. Defers the others.
#[inline(never)]
pub fn sort(range: Extent, mut scan: impl FnMut(Extent)) {
    let from = |start: Address, end: Address| {
        Some(Extent::between(start, end + (WORD - 1)).intersect(range))
            .filter(|it| it.len() >= WORD)
    };
    for (run, is_backed) in chunks::runs(range) {
        if !is_backed {
            // Whole pages stay whole, so that the untouched ones can be passed over.
            (run.len() >= WORD).then(|| scan(run));
            let seam = from(run.end - WORD, run.end).filter(|_| run.end < range.end);
            seam.map(&mut scan);
            continue;
        }
        for (chunk, record) in records(run) {
            match (from(chunk.start, chunk.end), STARTS.at(chunk.start)) {
                (Some(part), Some(starts)) if !record.is_open.get() => {
                    let granule = (part.start - chunk.start) / GRANULE;
                    let word = &starts[granule / BITS];
                    word.set(word.get() | 1 << (granule % BITS));
                    enqueue(chunk.start, record);
                }
                (part, _) => _ = part.map(&mut scan),
            }
        }
    }
}

fn enqueue(chunk: Address, record: &Record) {
    if record.next.replace_if(0, chunk.0) {
        let last = Address(LAST.replace(chunk.0));
        match RECORDS.at(last).filter(|_| FIRST.get() != 0) {
            Some(last) => last.next.set(chunk.0),
            None => FIRST.set(chunk.0),
        }
    }
}

/// Opens the next chunk, and passes on what was deferred in it. Tells whether there was one.
pub fn resume(mut scan: impl FnMut(Extent)) -> bool {
    let chunk = Extent::new(Address(FIRST.get()), CHUNK_BYTES);
    let tables = RECORDS.at(chunk.start).zip(STARTS.at(chunk.start));
    let Some((record, starts)) = tables.filter(|_| !chunk.start.is_null()) else {
        return false;
    };
    let next = record.next.replace(0);
    FIRST.set(if next == chunk.start.0 { 0 } else { next });
    if record.openings.get() >= MOST_OPENINGS && !FITS_CACHE.get() {
        return take_whole(chunk, record, scan);
    }
    let (mut scanned_to, mut worth) = (chunk.start, 0);
    for (index, word) in starts.iter().enumerate().filter(|it| it.1.get() != 0) {
        let mut bits = word.replace(0);
        while bits != 0 {
            let start = chunk.start + (index * BITS + bits.trailing_zeros() as usize) * GRANULE;
            bits &= bits - 1;
            // Beside the program, it may have been freed since.
            if let Some(object) = Object::containing(start).filter(|_| start >= scanned_to) {
                scanned_to = object.extent.end.min(chunk.end + (WORD - 1));
                worth += (scanned_to - start).div_ceil(PAGE);
                scan(Extent::between(start, scanned_to));
            }
        }
    }
    open_chunk(chunk, record, worth >= WORTH_READING_AHEAD);
    true
}

/// Passes on all of a chunk, which then stays open.
fn take_whole(chunk: Extent, record: &Record, mut scan: impl FnMut(Extent)) -> bool {
    memory::Hint::ReadAhead.give(chunk);
    record.is_open.set(true);
    let last = Object::containing(chunk.end - 1).map_or(chunk.end, |it| it.extent.end);
    for piece in chunk.pieces(64 * KIB) {
        scan(Extent::between(
            piece.start,
            last.max(chunk.end).min(piece.end + (WORD - 1)),
        ));
    }
    true
}

/// For one who goes through the objects in order, and is about to read the origin of this one.
#[inline]
pub fn open(object: Object) {
    open_at(object.extent.start)
}

#[inline]
pub(super) fn open_at(address: Address) {
    // That of a large object is in memory.
    if is_active() && address < boundary() && chunks::is_file_backed(address) {
        for (chunk, record) in records(Extent::new(address, 1)) {
            // Such a pass reads each chunk once, so it need not be left in the cache.
            record.openings.set(0);
            open_chunk(chunk, record, true);
        }
    }
}

fn open_chunk(chunk: Extent, record: &Record, is_dense: bool) {
    if record.is_open.get() {
        return;
    }
    record.is_open.set(true);
    record.openings.set(record.openings.get().saturating_add(1));
    if is_dense || record.openings.get() == 1 {
        memory::Hint::ReadAhead.give(chunk);
        read_states(chunk);
    }
    let oldest = Address(OPEN[OPENED.add(1) % MOST_OPEN].replace(chunk.start.0));
    if let Some(record) = RECORDS.at(oldest).filter(|_| !oldest.is_null()) {
        record.is_open.set(false);
        if record.openings.get() <= MOST_EVICTIONS {
            evict(Extent::new(oldest, CHUNK_BYTES), record);
        }
    }
}

fn evict(chunk: Extent, record: &Record) {
    evict_states(chunk);
    let mut runs = Runs::new(memory::page_out);
    let pages = chunk.pieces(PAGE).enumerate();
    pages
        .filter(|(index, _)| record.used_pages.get() >> index & 1 == 0)
        .for_each(|(_, page)| runs.add(page));
}
