//! The process's resident memory, with each shared page divided among those that share it. So the
//! figures of a master and its workers add up.

use super::unnoticed::unnoticed;
use crate::base::KIB;
use crate::base::relaxed::Word;
use crate::os::file::File;
use crate::os::{clock, limits};

/// Telling the shared pages takes a walk of the page tables, which gets one part in so many of the time.
const WALKING_SHARE: u64 = 100;

pub(super) struct Resident {
    /// What fell to other processes at the last walk.
    others_bytes: Word,
    next_walk: Word,
}

pub(super) static RESIDENT: Resident = Resident {
    others_bytes: Word::new(0),
    next_walk: Word::new(0),
};

impl Resident {
    pub fn forget(&self) {
        self.others_bytes.set(0);
        self.next_walk.set(0);
    }

    /// Also returns the private bytes.
    pub fn measure(&'static self, has_walked: bool) -> Option<(usize, usize)> {
        let usage = unnoticed((self, has_walked), |&(it, has_walked)| {
            if !has_walked {
                it.walk_if_due();
            }
            limits::usage().map(|usage| (usage.resident, usage.private))
        });
        let (bytes, private) = usage.ok()?;
        Some((bytes.saturating_sub(self.others_bytes.get()), private))
    }

    /// The calling thread must have descriptors of its own.
    pub fn walk_if_due(&self) {
        let started = clock::now();
        if started >= self.next_walk.get() as u64
            && let Some(bytes) = others_bytes()
        {
            self.others_bytes.set(bytes);
            let rest = WALKING_SHARE * (clock::now() - started);
            self.next_walk.set((started + rest) as usize);
        }
    }
}

/// Linux before 4.14 does not say.
fn others_bytes() -> Option<usize> {
    let file = File::open(c"/proc/thread-self/smaps_rollup").ok()?;
    let [whole, share] = file.fields(["Rss:", "Pss:"]).ok()?;
    Some(whole?.saturating_sub(share?) * KIB)
}
