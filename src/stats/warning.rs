//! Warnings: single lines on standard error.

use crate::base::relaxed::Flag;
use crate::base::text::Text;
use crate::os::clock::MILLISECOND;
use crate::os::file;
use core::fmt;

/// Writes one line to standard error, unless that stays full: its reader may be waiting for us.
#[cold]
pub fn warn(message: fmt::Arguments) {
    let mut line = Text::<768>::format(format_args!("cgc: {message}"));
    line.end_line();
    write_if_room(libc::STDERR_FILENO, line.as_bytes());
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
