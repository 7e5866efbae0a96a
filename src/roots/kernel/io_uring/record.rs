//! The words that the kernel holds for rings, in groups that it lets go of together.

use crate::base::hash::mix;
use crate::mark::scan::may_point_into_heap;
use crate::os::clock::SECOND;
use crate::os::{Errno, Map};

/// Requests whose completions are never seen must not fill the memory.
const MOST_ENTRIES: usize = 1 << 20;
/// The kernel cancels a closed ring's requests, and does not tell when it is done. What they use is
/// kept until that is long ago and so many more busy rings have been closed.
const GRACE: u64 = 60 * SECOND;
const GRACE_RINGS: usize = 16;

/// What the id of a group is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub enum Use {
    /// The `user_data` of requests.
    #[default]
    Request,
    /// The ids of a provided buffer's group and of the buffer itself.
    ProvidedBuffer,
    /// The index of a registered buffer.
    RegisteredBuffer,
    /// The id of a group whose buffers are listed in a ring.
    BufferRing,
}

/// A ring, by its serial number from 1 up, and one of its uses for words.
pub type Owner = (u32, Use);

/// The head of a group, whose word is its id, or a link in its list of other words.
#[derive(Clone, Copy, Default)]
struct Entry {
    owner: Owner,
    word: usize,
    /// The key of the next link.
    next: usize,
    /// In a head, how many releases the group waits for. Zero in a link.
    count: usize,
}

pub struct Record {
    entries: Map<Entry>,
    /// What requests were using when their ring was closed, with `busy_closes` and the time.
    abandoned: Map<(usize, u64)>,
    busy_closes: usize,
}

/// Two things with one key are told apart by their entries, and refused.
fn key(seed: usize, word: usize) -> usize {
    (mix(0, seed as u64) as usize ^ word).max(1)
}

fn head_key((ring, usage): Owner, id: usize) -> usize {
    key((ring as usize) << 8 | usage as usize, id)
}

impl Record {
    pub const fn new() -> Self {
        Self {
            entries: Map::new(),
            abandoned: Map::new(),
            busy_closes: 0,
        }
    }

    fn head(&mut self, owner: Owner, id: usize) -> Result<&mut Entry, Errno> {
        let head = self.entries.get_mut(head_key(owner, id));
        head.filter(|it| it.count > 0 && (it.owner, it.word) == (owner, id))
            .ok_or(Errno::INVALID)
    }

    /// The entry at `key`, and whether it is new.
    fn claim(&mut self, key: usize, entry: Entry) -> Result<(&mut Entry, bool), Errno> {
        if self.entries.len() >= MOST_ENTRIES {
            return Err(Errno::NO_MEMORY);
        }
        let slot = self.entries.entry(key)?;
        let is_new = slot.owner.0 == 0;
        if is_new {
            *slot = entry;
        }
        let identity = |it: &Entry| (it.owner, it.word, it.count > 0);
        let is_same = identity(slot) == identity(&entry);
        is_same.then_some((slot, is_new)).ok_or(Errno::INVALID)
    }

    /// Makes a group, or has it wait for one more release.
    pub fn open(&mut self, owner: Owner, id: usize) -> Result<(), Errno> {
        let head = Entry {
            owner,
            word: id,
            next: 0,
            count: 1,
        };
        let (head, is_new) = self.claim(head_key(owner, id), head)?;
        head.count += usize::from(!is_new);
        Ok(())
    }

    /// Adds a word to an open group, if it may be a pointer.
    pub fn hold(&mut self, owner: Owner, id: usize, word: usize) -> Result<(), Errno> {
        if word == id || !may_point_into_heap(word) {
            return Ok(());
        }
        let link = Entry {
            owner,
            word,
            next: self.head(owner, id)?.next,
            count: 0,
        };
        let key = key(head_key(owner, id), word);
        if self.claim(key, link)?.1 {
            self.head(owner, id)?.next = key;
        }
        Ok(())
    }

    /// Fails if there is no such group.
    pub fn release(&mut self, owner: Owner, id: usize) -> Result<(), Errno> {
        let head = self.head(owner, id)?;
        head.count -= 1;
        let mut key = if head.count == 0 {
            head_key(owner, id)
        } else {
            0
        };
        while let Some(entry) = self.entries.remove(key) {
            key = entry.next;
        }
        Ok(())
    }

    pub fn release_all(&mut self, owner: Owner) {
        self.entries.retain(|_, entry| entry.owner != owner);
    }

    /// Forgets a ring that can deliver no more completions. While it `is_busy` the kernel may
    /// still use its buffers.
    pub fn close(&mut self, ring: u32, is_busy: bool, now: u64) -> Result<(), Errno> {
        self.busy_closes += usize::from(is_busy);
        for (_, entry) in self.entries.iter() {
            if is_busy && entry.owner.0 == ring && may_point_into_heap(entry.word) {
                *self.abandoned.entry(entry.word)? = (self.busy_closes, now);
            }
        }
        self.entries.retain(|_, entry| entry.owner.0 != ring);
        Ok(())
    }

    pub fn expire(&mut self, now: u64) {
        self.abandoned.retain(|_, &(closes, time)| {
            self.busy_closes < closes + GRACE_RINGS || now < time + GRACE
        });
    }

    pub fn words(&self) -> impl Iterator<Item = usize> {
        let abandoned = self.abandoned.iter().map(|(word, _)| word);
        self.entries.iter().map(|(_, it)| it.word).chain(abandoned)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn abandoned_words_outlast_both_the_time_and_the_rings() {
        let mut record = Record::new();
        *record.abandoned.entry(8).unwrap() = (0, 0);
        record.expire(GRACE);
        assert_eq!(record.words().count(), 1);
        (1..=GRACE_RINGS as u32).for_each(|ring| record.close(ring, true, 0).unwrap());
        record.expire(GRACE - 1);
        assert_eq!(record.words().count(), 1);
        record.expire(GRACE);
        assert_eq!(record.words().count(), 0);
    }
}
