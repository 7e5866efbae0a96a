//! Peeking at a pipe, by way of a second one that `tee` copies it to.

use super::descriptors::queued;
use crate::base::{Address, KIB, WORD};
use crate::os::file::{File, with_spare};
use crate::os::thread::RawThread;
use crate::os::{Errno, Table};
use crate::syscall;

/// Shows `visit` the bytes that wait in a pipe, if this is its reading end. All signals must be
/// blocked.
pub fn peek_pipe(
    pipe: i32,
    buffer: &mut Table<u8>,
    mut visit: impl FnMut(&[u8]),
) -> Result<(), Errno> {
    let mode = || {
        // SAFETY: reads flags.
        unsafe { syscall!(SYS_fcntl, pipe, libc::F_GETFL) }
            .map(|flags| flags as i32 & libc::O_ACCMODE)
    };
    if queued(pipe, libc::FIONREAD) < WORD || mode()? == libc::O_WRONLY {
        return Ok(());
    }
    match copy(pipe, buffer) {
        Err(Errno(libc::EMFILE)) => copy_with_own_descriptors(pipe, buffer),
        outcome => outcome,
    }?;
    visit(buffer);
    Ok(())
}

fn copy(pipe: i32, buffer: &mut Table<u8>) -> Result<(), Errno> {
    let [from, into] = with_spare(|| {
        let mut ends = [0_i32; 2];
        // SAFETY: `ends` is writable.
        unsafe {
            syscall!(
                SYS_pipe2,
                ends.as_mut_ptr(),
                libc::O_CLOEXEC | libc::O_NONBLOCK
            )
        }?;
        Ok(ends.map(File::adopt))
    })?;
    // SAFETY: only the new pipe changes; `tee` leaves its source as it was.
    let copied = unsafe {
        let capacity = syscall!(SYS_fcntl, pipe, libc::F_GETPIPE_SZ)?;
        syscall!(SYS_fcntl, into.descriptor(), libc::F_SETPIPE_SZ, capacity)?;
        syscall!(
            SYS_tee,
            pipe,
            into.descriptor(),
            capacity,
            libc::SPLICE_F_NONBLOCK
        )
    };
    // Another process may have emptied the pipe meanwhile.
    let copied = copied.or_else(|error| {
        if error == Errno(libc::EAGAIN) {
            Ok(0)
        } else {
            Err(error)
        }
    })?;
    buffer.resize(copied, 0)?;
    let mut filled = 0;
    while filled < copied {
        filled += from.read(&mut buffer[filled..])?;
    }
    Ok(())
}

/// Copies on a thread that takes a descriptor table of its own, and makes room in that.
#[cold]
fn copy_with_own_descriptors(pipe: i32, buffer: &mut Table<u8>) -> Result<(), Errno> {
    struct Job<'a> {
        pipe: i32,
        buffer: &'a mut Table<u8>,
        outcome: Result<(), Errno>,
    }
    unsafe extern "C" fn work(job: usize) {
        // SAFETY: the job is this thread's until it ends. Descriptors are closed only in its own
        // table, which leaves the program's files and their locks as they are.
        unsafe {
            let job = &mut *(job as *mut Job);
            if syscall!(
                SYS_close_range,
                job.pipe + 1,
                u32::MAX,
                libc::CLOSE_RANGE_UNSHARE
            )
            .is_ok()
            {
                if job.pipe > 0 {
                    let _ = syscall!(SYS_close_range, 0, job.pipe - 1, 0);
                }
                job.outcome = copy(job.pipe, job.buffer);
                // The program must not find the pipe still open after it has closed it.
                drop(File::adopt(job.pipe));
            }
        }
    }
    let mut job = Job {
        pipe,
        buffer,
        outcome: Err(Errno(libc::EMFILE)),
    };
    let mut stack = [0_u128; KIB];
    let thread = RawThread::default();
    let top = Address::of(stack.as_mut_ptr_range().end);
    // SAFETY: all three stay in place until the thread is joined, and `work` uses no TLS.
    unsafe { thread.start(top, work, &raw mut job as usize) };
    thread.join();
    job.outcome
}
