//! Peeking at pipes, by way of a second one that `tee` copies them to.
//!
//! A process that splices into a pipe holds the pipe's lock while it waits for input, and every
//! call but `poll` waits for that lock. So the collector only polls, and a proxy does the rest.

use super::descriptors::queued;
use crate::base::{KIB, WORD};
use crate::os::file::{self, File, streams};
use crate::os::proxy::{self, Progress};
use crate::os::{Errno, Lock, Table};
use crate::syscall;
use core::ptr::NonNull;

struct Tables {
    /// The reading ends of the pipes that have input, in order.
    ready: Table<i32>,
    contents: Table<u8>,
}

/// A proxy that was left behind still uses these. No cycle starts until it has ended.
static TABLES: Lock<Tables> = Lock::new(Tables {
    ready: Table::new(),
    contents: Table::new(),
});

/// The pipes that one cycle looks into.
pub struct Pipes {
    /// Whether the process can write to the pipe that it was started with as its input.
    feeds_own_input: bool,
}

impl Pipes {
    pub fn none() -> Self {
        TABLES.lock().ready.clear();
        Self {
            feeds_own_input: false,
        }
    }

    /// Descriptors must come in order.
    pub fn add(&mut self, pipe: i32) -> Result<(), Errno> {
        let mode = file::flags(pipe)? & libc::O_ACCMODE;
        self.feeds_own_input |= mode != libc::O_RDONLY && streams::is_first_input(pipe);
        if mode != libc::O_WRONLY && file::poll(pipe, libc::POLLIN, 0) & libc::POLLIN != 0 {
            TABLES.lock().ready.push(pipe)?;
        }
        Ok(())
    }

    /// Shows `visit` the bytes that wait in the pipes. No handler of the program's may run meanwhile.
    pub fn peek(self, visit: impl FnOnce(&[u8])) -> Result<(), Errno> {
        let mut tables = TABLES.lock();
        if !self.feeds_own_input {
            // Other processes wrote all of it. It is also the pipe that a relay most often locks.
            tables.ready.retain(|pipe| !streams::is_first_input(pipe));
        }
        if tables.ready.is_empty() {
            return Ok(());
        }
        tables.contents.clear();
        match proxy::FOR_ROOTS
            .run(NonNull::from(&mut *tables), copy_all)?
            .flatten()
        {
            Some(outcome) => outcome?,
            // There is no thread to be had, or no table of descriptors for it.
            None => {
                let Tables { ready, contents } = &mut *tables;
                ready
                    .iter()
                    .try_for_each(|&pipe| copy(pipe, contents, || true))?;
            }
        }
        visit(&tables.contents);
        tables.contents.release_beyond(64 * KIB);
        Ok(())
    }
}

fn copy_all(tables: &NonNull<Tables>, progress: &Progress) -> Option<Result<(), Errno>> {
    // SAFETY: the tables are in a static, and this proxy's until it ends.
    let Tables { ready, contents } = unsafe { &mut *tables.as_ptr() };
    if progress.keep_only(ready).is_err() {
        // The collector must do the copying, but need not be the one to find a pipe locked.
        let pipes = ready.iter().take_while(|_| progress.goes_on());
        pipes.for_each(|&pipe| _ = queued(pipe, libc::FIONREAD));
        return None;
    }
    // The program must not find a pipe still open after it has closed it, so each is closed here.
    let outcomes = ready.iter().map(|&pipe| {
        let pipe = File::own(pipe);
        copy(pipe.descriptor(), contents, || progress.goes_on())
    });
    Some(outcomes.fold(Ok(()), Result::and))
}

/// Appends what waits in `pipe` to `contents`.
fn copy(pipe: i32, contents: &mut Table<u8>, goes_on: impl Fn() -> bool) -> Result<(), Errno> {
    if !goes_on() || queued(pipe, libc::FIONREAD)? < WORD {
        return Ok(());
    }
    let [from, into] = file::pipe()?;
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
    if !goes_on() || copied == Err(Errno(libc::EAGAIN)) {
        return Ok(());
    }
    let mut filled = contents.len();
    contents.resize(filled + copied?, 0)?;
    while filled < contents.len() {
        filled += from.read(&mut contents[filled..])?;
    }
    Ok(())
}
