//! Reading all file-backed chunks that a marking reaches, without bringing them back.
//!
//! Only a few chunks are *open* at a time. An object in another is *deferred*: it gets a bit, and its chunk
//! a place in a queue. So a chunk is read for many objects at once, whatever leads to them, and the pages
//! of one that closes go back to the disk.
//!
//! All of this belongs to the one thread that marks. Closing changes no contents, so the program may run.

use crate::base::relaxed::{Flag, U8, Word};
use crate::base::{Address, Extent, KIB, Stopped, WORD};
use crate::heap::chunks::{self, CHUNK_BYTES, ChunkTable};
use crate::heap::{self, GRANULE, Object, Pager, boundary, state};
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

pub struct Deferred {
    records: ChunkTable<Record>,
    /// A bit for each granule from which the rest of an object is to be scanned.
    starts: ChunkTable<[Word; CHUNK_BYTES / GRANULE / BITS]>,
    /// The ends of the queue.
    first: Word,
    last: Word,
    open: [Word; MOST_OPEN],
    opened: Word,
    fits_cache: Flag,
    /// A pause has made the state bytes the process's own, so they cannot go back to the disk.
    pub keeps_states: Flag,
}

pub static DEFERRED: Deferred = Deferred {
    // SAFETY: a record is all integers.
    records: unsafe { ChunkTable::new() },
    // SAFETY: these are integers too.
    starts: unsafe { ChunkTable::new() },
    first: Word::new(0),
    last: Word::new(0),
    open: [const { Word::new(0) }; MOST_OPEN],
    opened: Word::new(0),
    fits_cache: Flag::new(false),
    keeps_states: Flag::new(false),
};

/// The state bytes of the slabs in `extent`.
fn states_of(extent: Extent) -> Extent {
    let [start, end] = [extent.start, extent.end].map(|it| it.min(boundary()));
    state::cells_of(Extent::between(start, end))
}

/// Starts to read the state bytes of file-backed chunks.
pub fn read_states(chunks: Extent) {
    (chunks.pieces(4 * CHUNK_BYTES)).for_each(|part| memory::Hint::ReadAhead.give(states_of(part)));
}

impl Deferred {
    /// The file-backed chunks must stay so until [`Self::end`].
    pub fn begin(&self, _: &Stopped, fits_cache: bool) -> Result<(), Errno> {
        let heap = heap::extent();
        for (is_small, bytes) in [
            (true, boundary() - heap.start),
            (false, heap.end - boundary()),
        ] {
            self.records.cover(is_small, bytes)?;
            self.starts.cover(is_small, bytes)?;
        }
        let page_map = PageMap::open();
        for (run, page_map) in chunks::file_backed_runs(heap).zip(page_map.iter().cycle()) {
            // A page that is missed only has to be read again.
            let _ = page_map.for_each_run(run, Pages::Mapped, |pages| self.note_used(pages));
        }
        self.fits_cache.set(fits_cache);
        Ok(())
    }

    fn note_used(&self, pages: Extent) {
        for (chunk, record) in self.records(pages) {
            let part = pages.intersect(chunk);
            let bits = usize::MAX >> (BITS - part.len() / PAGE);
            (record.used_pages).or(bits << ((part.start - chunk.start) / PAGE));
        }
    }

    /// Sends back all that was read. No marker may be at work.
    pub fn end(&self) {
        for run in chunks::file_backed_runs(heap::extent()) {
            self.records(run)
                .for_each(|(chunk, record)| self.evict(chunk, record));
        }
        self.open
            .iter()
            .chain([&self.first])
            .for_each(|it| it.set(0));
        self.records.clear();
        self.starts.clear();
    }

    fn records(&self, extent: Extent) -> impl Iterator<Item = (Extent, &Record)> {
        let chunks = extent.widen_to(CHUNK_BYTES).pieces(CHUNK_BYTES);
        chunks.filter_map(|chunk| Some((chunk, self.records.at(chunk.start)?)))
    }

    fn enqueue(&self, chunk: Address, record: &Record) {
        if record.next.replace_if(0, chunk.0) {
            let last = Address(self.last.replace(chunk.0));
            match self.records.at(last).filter(|_| self.first.get() != 0) {
                Some(last) => last.next.set(chunk.0),
                None => self.first.set(chunk.0),
            }
        }
    }

    fn open_chunk(&self, chunk: Extent, record: &Record, is_dense: bool) {
        if record.is_open.get() {
            return;
        }
        record.is_open.set(true);
        record.openings.set(record.openings.get().saturating_add(1));
        if is_dense || record.openings.get() == 1 {
            memory::Hint::ReadAhead.give(chunk);
            read_states(chunk);
        }
        let oldest = Address(self.open[self.opened.add(1) % MOST_OPEN].replace(chunk.start.0));
        if let Some(record) = self.records.at(oldest).filter(|_| !oldest.is_null()) {
            record.is_open.set(false);
            if record.openings.get() <= MOST_EVICTIONS {
                self.evict(Extent::new(oldest, CHUNK_BYTES), record);
            }
        }
    }

    fn evict(&self, chunk: Extent, record: &Record) {
        self.evict_states(chunk);
        let mut runs = Runs::new(memory::page_out);
        let pages = chunk.pieces(PAGE).enumerate();
        pages
            .filter(|(index, _)| record.used_pages.get() >> index & 1 == 0)
            .for_each(|(_, page)| runs.add(page));
    }

    fn evict_states(&self, chunks: Extent) {
        if !self.keeps_states.get() {
            memory::page_out(states_of(chunks));
        }
    }
}

impl Pager for Deferred {
    fn sort(&self, range: Extent, scan: &mut dyn FnMut(Extent)) {
        let from = |start: Address, end: Address| {
            Some(Extent::between(start, end + (WORD - 1)).intersect(range))
                .filter(|it| it.len() >= WORD)
        };
        for (run, is_backed) in chunks::runs(range) {
            if !is_backed {
                // Whole pages stay whole, so that the untouched ones can be passed over.
                (run.len() >= WORD).then(|| scan(run));
                let seam = from(run.end - WORD, run.end).filter(|_| run.end < range.end);
                seam.map(&mut *scan);
                continue;
            }
            for (chunk, record) in self.records(run) {
                match (from(chunk.start, chunk.end), self.starts.at(chunk.start)) {
                    (Some(part), Some(starts)) if !record.is_open.get() => {
                        let granule = (part.start - chunk.start) / GRANULE;
                        let word = &starts[granule / BITS];
                        word.set(word.get() | 1 << (granule % BITS));
                        self.enqueue(chunk.start, record);
                    }
                    (part, _) => _ = part.map(&mut *scan),
                }
            }
        }
    }

    fn resume(&self, scan: &mut dyn FnMut(Extent)) -> bool {
        let chunk = Extent::new(Address(self.first.get()), CHUNK_BYTES);
        let tables = self
            .records
            .at(chunk.start)
            .zip(self.starts.at(chunk.start));
        let Some((record, starts)) = tables.filter(|_| !chunk.start.is_null()) else {
            return false;
        };
        let next = record.next.replace(0);
        self.first.set(if next == chunk.start.0 { 0 } else { next });
        if record.openings.get() >= MOST_OPENINGS && !self.fits_cache.get() {
            take_whole(chunk, record, scan);
            return true;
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
        self.open_chunk(chunk, record, worth >= WORTH_READING_AHEAD);
        true
    }

    fn open(&self, address: Address) {
        // The origin of a large object is in memory.
        if address < boundary() && chunks::is_file_backed(address) {
            for (chunk, record) in self.records(Extent::new(address, 1)) {
                // Such a pass reads each chunk once, so it need not be left in the cache.
                record.openings.set(0);
                self.open_chunk(chunk, record, true);
            }
        }
    }

    fn with_states(&self, chunks: Extent, read: &mut dyn FnMut()) {
        read_states(chunks);
        read();
        self.evict_states(chunks);
    }
}

/// Passes on all of a chunk, which then stays open.
fn take_whole(chunk: Extent, record: &Record, scan: &mut dyn FnMut(Extent)) {
    memory::Hint::ReadAhead.give(chunk);
    record.is_open.set(true);
    let last = Object::containing(chunk.end - 1).map_or(chunk.end, |it| it.extent.end);
    for piece in chunk.pieces(64 * KIB) {
        scan(Extent::between(
            piece.start,
            last.max(chunk.end).min(piece.end + (WORD - 1)),
        ));
    }
}
