//! A clock that stands still while the program idles, is being marked or waits for a processor.
//! Otherwise a service that is stopped a minute after its last request would seem to have levelled off.

use crate::os::clock::{self, MICROSECOND, MILLISECOND, SECOND};
use crate::os::{confinement, process};

/// A spell without allocation counts for no more than this, or than the processor time it took.
const LONGEST_IDLE: u64 = 150 * MILLISECOND;
/// A shorter spell is not worth a system call.
const SHORTEST_IDLE: u64 = 2 * MILLISECOND;

/// Milliseconds of active time. It stops after 49 days.
pub type Moment = u32;

/// All in nanoseconds.
pub struct ActiveTime {
    pub active: u64,
    started: u64,
    /// Never, until it is started.
    latest: u64,
    worked: u64,
    /// How often the process has gone to sleep.
    sleeps: i64,
}

impl ActiveTime {
    pub const fn new() -> Self {
        Self {
            active: 0,
            started: 0,
            latest: u64::MAX,
            worked: 0,
            sleeps: 0,
        }
    }

    pub fn start(&mut self) {
        let now = clock::now();
        (self.active, self.started, self.latest) = (0, now, now);
    }

    #[inline]
    pub fn advance_to(&mut self, time: u64) {
        let mut spell = time.saturating_sub(self.latest);
        self.latest += spell;
        if spell > SHORTEST_IDLE {
            let (worked, sleeps) = (self.worked, self.sleeps);
            let was_awake = self.read_usage().is_some() && self.sleeps == sleeps;
            let idle = if was_awake { 0 } else { LONGEST_IDLE };
            spell = spell.min(self.worked.saturating_sub(worked).max(idle));
        }
        self.active += spell;
    }

    pub fn skip_to(&mut self, time: u64) {
        self.latest = self.latest.max(time);
        self.read_usage();
    }

    pub fn moment(&self) -> Moment {
        (self.active / MILLISECOND).min(Moment::MAX.into()) as Moment
    }

    pub fn elapsed(&self) -> u64 {
        self.latest - self.started
    }

    /// Notes the processor time so far, and returns the peak of resident bytes.
    #[cold]
    pub fn read_usage(&mut self) -> Option<usize> {
        let usage =
            confinement::may_ask_residency().then(|| process::usage(libc::RUSAGE_SELF))??;
        let times = [usage.ru_utime, usage.ru_stime].into_iter();
        self.worked = times
            .map(|it| it.tv_sec as u64 * SECOND + it.tv_usec as u64 * MICROSECOND)
            .sum();
        self.sleeps = usage.ru_nvcsw;
        Some(usage.ru_maxrss as usize * 1024)
    }
}
