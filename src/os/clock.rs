//! Clocks, in nanoseconds.

pub use crate::base::{MICROSECOND, MILLISECOND, SECOND};

fn read(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is writable. These clocks always exist, so `errno` is left alone.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * SECOND + time.tv_nsec as u64
}

pub fn now() -> u64 {
    read(libc::CLOCK_MONOTONIC)
}

/// As [`now`] to within a few milliseconds, and several times cheaper.
pub fn roughly_now() -> u64 {
    read(libc::CLOCK_MONOTONIC_COARSE)
}

pub fn since_epoch() -> u64 {
    read(libc::CLOCK_REALTIME)
}
