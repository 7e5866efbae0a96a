//! The process's resident memory, with each shared page divided among those that share it. So the
//! figures of a master and its workers add up.

use super::unnoticed::unnoticed;
use crate::base::KIB;
use crate::os::file::File;
use crate::os::{clock, limits};

/// Telling the shared pages takes a walk of the page tables, which gets one part in so many of the time.
const WALKING_SHARE: u64 = 100;

pub(super) struct Resident {
    /// What fell to other processes at the last walk.
    others_bytes: usize,
    next_walk: u64,
}

impl Resident {
    pub const UNKNOWN: Self = Self {
        others_bytes: 0,
        next_walk: 0,
    };

    /// Also returns the private bytes.
    pub fn measure(&mut self) -> Option<(usize, usize)> {
        let started = clock::now();
        let measured = unnoticed(started >= self.next_walk, |&walks| {
            let usage = limits::usage()?;
            let others_bytes = walks.then(others_bytes).flatten();
            Ok((usage.resident, usage.private, others_bytes))
        });
        let (bytes, private, others_bytes) = measured.ok()?;
        if let Some(others_bytes) = others_bytes {
            self.others_bytes = others_bytes;
            self.next_walk = started + WALKING_SHARE * (clock::now() - started);
        }
        Some((bytes.saturating_sub(self.others_bytes), private))
    }
}

/// Linux before 4.14 does not say.
fn others_bytes() -> Option<usize> {
    let file = File::open(c"/proc/thread-self/smaps_rollup").ok()?;
    let [whole, share] = file.fields(["Rss:", "Pss:"]).ok()?;
    Some(whole?.saturating_sub(share?) * KIB)
}
