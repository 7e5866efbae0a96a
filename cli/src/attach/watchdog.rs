//! Reading a process's files in /proc takes locks that the process may hold for ever, as when it waits
//! for a dead file server. Only the end of the command gets a thread out of that.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{process, thread};

/// For work that only reads memory.
pub const READ_PATIENCE: Duration = Duration::from_secs(8);

/// Ends the command with an error if `work` takes longer than `patience`.
pub fn within<T>(patience: Duration, who: impl Display + Send, work: impl FnOnce() -> T) -> T {
    const STEPS: u32 = 16;
    let (alive, ended) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            // In steps, so that the time for which the command is suspended counts as one at most.
            if (0..STEPS)
                .all(|_| ended.recv_timeout(patience / STEPS) == Err(RecvTimeoutError::Timeout))
            {
                let _ = writeln!(
                    io::stderr(),
                    "cgc: {who} is stuck in the kernel, and its memory cannot be read"
                );
                process::exit(2);
            }
        });
        let _alive = alive;
        work()
    })
}
