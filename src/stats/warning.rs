//! Warnings: single lines on standard error.

use crate::base::relaxed::Flag;
use crate::base::text::Text;
use crate::os::file;
use core::fmt;

/// Writes one line to standard error.
#[cold]
pub fn warn(message: fmt::Arguments) {
    let mut line = Text::<768>::format(format_args!("cgc: {message}"));
    line.end_line();
    let _ = file::write_all(libc::STDERR_FILENO, line.as_bytes());
}

/// As [`warn`], unless `said` shows that it was done before.
pub fn warn_once(said: &Flag, message: fmt::Arguments) {
    if !said.replace(true) {
        warn(message);
    }
}
