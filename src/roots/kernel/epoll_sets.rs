//! Large epoll sets, which a thread of ours reads while the collector looks at the other descriptors.
//!
//! The kernel prints a set into a buffer, and starts over with one twice as large until it fits. That is
//! two thirds of the cost. An open file keeps its buffer, so the thread opens and reads each set before
//! the pause too. Only what it reads in the pause counts, and that is whatever has the number then.

use super::descriptors;
use crate::base::Stopped;
use crate::base::relaxed::U32;
use crate::base::text::Text;
use crate::mark::Marker;
use crate::mark::scan::may_point_into_heap;
use crate::os::file::File;
use crate::os::{Errno, Lock, Table};
use crate::syscall;

const MOST: usize = 64;
/// A set that gets a member with this number may well be large.
const HIGH_DESCRIPTOR: u32 = 512;

/// One more than the numbers of such sets. This is only a hint.
static LIKELY: [U32; MOST] = [const { U32::new(0) }; MOST];

pub(super) fn note_member(set: u32, descriptor: u32) {
    let entry = set.wrapping_add(1);
    if descriptor >= HIGH_DESCRIPTOR
        && LIKELY.iter().all(|it| it.get() != entry)
        && let Some(free) = LIKELY.iter().find(|it| it.get() == 0)
    {
        free.set(entry);
    }
}

/// What the thread has open, and what it has read.
pub struct Findings {
    sets: Table<i32>,
    words: Table<usize>,
    is_complete: bool,
}

/// The marker's baton keeps the users apart.
pub static FINDINGS: Lock<Findings> = Lock::new(Findings::new());

impl Findings {
    pub const fn new() -> Self {
        Self {
            sets: Table::new(),
            words: Table::new(),
            is_complete: false,
        }
    }

    /// The descriptors that [`Reader::read`] will answer for, followed by negative numbers, if any.
    pub fn sets(&self) -> Option<[i32; MOST]> {
        let set = |at: usize| self.sets.get(at).copied().unwrap_or(-1);
        (!self.sets.is_empty()).then(|| core::array::from_fn(set))
    }

    /// Tells whether all the sets have been read since the last call.
    pub fn scan(&mut self, marker: &mut dyn Marker) -> bool {
        self.words.iter().for_each(|&word| marker.scan_word(word));
        core::mem::take(&mut self.is_complete)
    }
}

/// For a thread with a table of descriptors of its own.
pub struct Reader([Option<File>; MOST]);

impl Reader {
    pub fn open() -> Self {
        let mut findings = FINDINGS.lock();
        findings.sets.clear();
        findings.is_complete = false;
        Self(core::array::from_fn(|at| {
            let set = LIKELY[at].get().checked_sub(1)?;
            let path = Text::<48>::format(format_args!("/proc/self/fdinfo/{set}"));
            let file = File::open(path.as_c_str())
                .inspect_err(|_| LIKELY[at].set(0))
                .ok()?;
            file.read(&mut [0]).ok()?;
            findings.sets.push(set as i32).ok().map(|()| file)
        }))
    }

    pub fn read(&self, _: &Stopped) {
        let Findings {
            words, is_complete, ..
        } = &mut *FINDINGS.lock();
        words.clear();
        let mut read = |file: &File| -> Result<(), Errno> {
            // SAFETY: the file is ours.
            unsafe { syscall!(SYS_lseek, file.descriptor(), 0, libc::SEEK_SET) }?;
            descriptors::for_each_word_in(file, |word| match may_point_into_heap(word) {
                true => words.push(word),
                false => Ok(()),
            })
        };
        *is_complete = self.0.iter().flatten().all(|file| read(file).is_ok());
    }
}
