//! Sleeping on a word of memory.

use super::clock::SECOND;
use super::sys::Errno;
use crate::syscall;
use core::sync::atomic::AtomicU32;

fn futex(
    word: &AtomicU32,
    operation: i32,
    value: u32,
    nanoseconds: Option<u64>,
) -> Result<usize, Errno> {
    let timeout = nanoseconds.map(|total| libc::timespec {
        tv_sec: (total / SECOND) as i64,
        tv_nsec: (total % SECOND) as i64,
    });
    let timeout = timeout
        .as_ref()
        .map_or(core::ptr::null(), core::ptr::from_ref);
    // SAFETY: the kernel reads the word and the timeout, and writes nothing.
    unsafe { syscall!(SYS_futex, word.as_ptr(), operation, value, timeout) }
}

/// Sleeps while `word` holds `expected`. May return early. Tells whether another thread ended the wait.
pub fn wait(word: &AtomicU32, expected: u32, nanoseconds: Option<u64>) -> bool {
    let operation = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    matches!(
        futex(word, operation, expected, nanoseconds),
        Ok(_) | Err(Errno(libc::EAGAIN))
    )
}

pub fn wake(word: &AtomicU32, sleepers: u32) {
    let sleepers = sleepers.min(i32::MAX as u32);
    let _ = futex(
        word,
        libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG,
        sleepers,
        None,
    );
}

/// As [`wait`], for a word that the kernel clears when a thread ends, whose wake-up is not private.
pub fn wait_for_exit(word: &AtomicU32, thread: u32) {
    let _ = futex(word, libc::FUTEX_WAIT, thread, None);
}
