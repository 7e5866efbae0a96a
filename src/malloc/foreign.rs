//! What `free` and its kin do with an address that is no block of ours.
//!
//! Most are mistakes. But it may be a block of glibc's `malloc`, as from a `dlmopen` namespace. That
//! stays in its own heap, which is a root like any other memory, and is never reused. Or the program
//! is linked with an allocator that has made the block, and takes it back.

use crate::base::{Address, Extent, WORD};
use crate::os::{Errno, PAGE, memory, sandbox};
use crate::{heap, stats};
use spin::Once;

/// Returns the size of that allocator's block, or 0, and frees it if asked to.
type Handler = extern "C" fn(start: Address, frees: bool) -> usize;

static HANDLER: Once<Handler> = Once::new();

/// From now on `free` and its kin show `handler` the addresses outside the heap.
pub extern "C" fn set_handler(handler: Handler) {
    HANDLER.call_once(|| handler);
}

fn in_other_allocator(start: Address, frees: bool) -> Option<Extent> {
    let handler = HANDLER.get()?;
    let is_outside = !start.is_null() && !heap::extent().contains(start);
    let size = if is_outside { handler(start, frees) } else { 0 };
    (size > 0).then(|| Extent::new(start, size))
}

const HEADER_BYTES: usize = 2 * WORD;
const PREVIOUS_IN_USE: usize = 1;
const MAPPED: usize = 2;
const FLAGS: usize = 7;

/// The word before a block: the size of its chunk, and flags. Any address may be asked about, which
/// takes a system call that a sandbox may punish.
fn size_word(block: usize) -> Option<usize> {
    (!sandbox::is_active()).then_some(())?;
    memory::copy_word(Address(block.checked_sub(WORD)?)).ok()?
}

/// The usable bytes at `start`, if the headers around them are those of a glibc block in use.
fn block_at(start: Address) -> Option<Extent> {
    if start.0 < PAGE || !start.0.is_multiple_of(HEADER_BYTES) || heap::extent().contains(start) {
        return None;
    }
    let word = size_word(start.0)?;
    let chunk_bytes = word & !FLAGS;
    if chunk_bytes < 2 * HEADER_BYTES || !chunk_bytes.is_multiple_of(HEADER_BYTES) {
        return None;
    }
    let next = start.0.checked_add(chunk_bytes)?;
    if word & MAPPED != 0 {
        // Older releases count the header in a mapping's size, and 2.44 does not.
        let end = next - next % PAGE;
        (next - end <= HEADER_BYTES && end > start.0 && size_word(end).is_some())
            .then(|| Extent::between(start, Address(end)))
    } else {
        (size_word(next)? & PREVIOUS_IN_USE != 0).then(|| Extent::new(start, chunk_bytes - WORD))
    }
}

#[cold]
pub fn free(start: Address) {
    if in_other_allocator(start, true)
        .or_else(|| block_at(start))
        .is_none()
    {
        stats::note_invalid_free(start);
    }
}

/// Copies the block into one that `malloc` makes.
#[cold]
pub fn realloc(start: Address, size: usize, malloc: impl Fn(usize) -> Address) -> Address {
    let Some(old) = in_other_allocator(start, false).or_else(|| block_at(start)) else {
        stats::note_invalid_free(start);
        Errno::NO_MEMORY.set();
        return Address::NULL;
    };
    let new = malloc(size);
    if !new.is_null() {
        // SAFETY: both blocks are the caller's, each at least as long as what is copied.
        unsafe {
            new.as_ptr::<u8>()
                .copy_from_nonoverlapping(start.as_ptr(), size.min(old.len()));
        }
        in_other_allocator(start, true);
    }
    new
}

#[cold]
pub fn usable_size(start: Address) -> usize {
    in_other_allocator(start, false)
        .or_else(|| block_at(start))
        .map_or(0, |block| block.len())
}
