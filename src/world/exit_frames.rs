//! Room for the copies of their registers from which threads leave the stop handler, so that they
//! can erase the originals. `cshim/stop/frames.c` says why.
//!
//! Invariant: no room is handed out twice while it is in use. A thread blocks every signal from
//! before it takes its room until the kernel has read it, so it cannot stop in between. Once all
//! threads have stopped, all room is therefore free.

use crate::base::KIB;
use crate::base::relaxed::Word;
use crate::os::region::Region;

/// Enough for the largest frame, with AMX tiles, or for three of the usual size.
const BYTES_PER_THREAD: usize = 12 * KIB;

static ROOM: Region = Region::new();
static TAKEN: Word = Word::new(0);

/// Every other thread must have stopped. Those that find no room leave their frames behind.
pub fn prepare(threads: usize) {
    let _ = ROOM.reserve(threads * BYTES_PER_THREAD);
    TAKEN.set(0);
}

/// The address of `bytes` that are never scanned, or zero.
pub extern "C" fn take(bytes: usize) -> usize {
    let (room, offset) = (ROOM.extent(), TAKEN.add(bytes));
    if offset + bytes <= room.len() {
        room.start.0 + offset
    } else {
        0
    }
}
