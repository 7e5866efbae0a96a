//! Warnings: single lines on standard error.

use crate::base::relaxed::Flag;
use crate::base::text::Text;
use crate::os::clock::MILLISECOND;
use crate::os::file::{self, streams};
use core::fmt;
use libc::STDERR_FILENO;

/// Writes one line to standard error, unless that stays full: its reader may be waiting for us.
#[cold]
pub fn warn(message: fmt::Arguments) {
    let mut line = Text::<768>::format(format_args!("cgc: {message}"));
    line.end_line();
    if is_stderr_for_messages() {
        write_if_room(STDERR_FILENO, line.as_bytes());
    }
}

/// A program that has closed descriptor 2 gets that number for its next file or connection, which a
/// warning would damage. A file that is opened for appending is taken to be its own log.
fn is_stderr_for_messages() -> bool {
    // Where the call is refused, nothing is known against it.
    file::identify(STDERR_FILENO).ok().is_none_or(|now| {
        streams::first_error().is_some_and(|first| first.is_same_file(&now))
            || file::flags(STDERR_FILENO).is_ok_and(|flags| flags & libc::O_APPEND != 0)
    })
}

pub(super) fn write_if_room(descriptor: i32, text: &[u8]) {
    if file::poll(descriptor, libc::POLLOUT, 500 * MILLISECOND) & libc::POLLOUT != 0 {
        let _ = file::write_all(descriptor, text);
    }
}

/// As [`warn`], unless `said` shows that it was done before.
pub fn warn_once(said: &Flag, message: fmt::Arguments) {
    if !said.replace(true) {
        warn(message);
    }
}
