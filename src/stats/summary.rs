//! The summary of `CGC_STATS=stderr`, which goes to the standard error that the program started
//! with. Many programs close that just before they exit, so then, and only then, we take a copy.

use super::parked::Parked;
use super::warning::write_if_room;
use crate::base::text::Text;
use crate::config::{self, Stats};
use crate::os::file::{self, File, Identity};
use crate::os::{Lock, sandbox};
use core::fmt::Display;
use libc::STDERR_FILENO;

struct Stderr {
    /// `None` in a forked child, which takes whatever it has at its exit.
    original: Option<Identity>,
    path: Text<256>,
    copy: Parked,
}

static STDERR: Lock<Stderr> = Lock::new(Stderr {
    original: None,
    path: Text::new(),
    copy: Parked::NONE,
});

fn is_wanted() -> bool {
    config::get().stats == Stats::Summary && !sandbox::is_active()
}

pub(super) fn note_stderr() {
    if is_wanted() {
        let mut stderr = STDERR.lock();
        stderr.original = file::streams::first_error();
        file::read_link(c"/proc/self/fd/2", &mut [0; 256]).map(|path| stderr.path.push(path));
    }
}

/// A child must not keep its parent's standard error open: a caller may be waiting for its end.
pub(super) fn after_fork() {
    if is_wanted() {
        let mut stderr = STDERR.lock();
        stderr.original = None;
        stderr.copy.release();
    }
}

pub fn hold_stderr() {
    let mut stderr = STDERR.lock();
    if stderr.original.is_some_and(|it| it.is_at(STDERR_FILENO)) {
        let _ = stderr.copy.hold(STDERR_FILENO);
    }
}

impl Stderr {
    /// A file or terminal can be had again by its name.
    fn reopen(&self, original: Identity) -> Option<File> {
        let path = self.path.as_c_str();
        file::identify_path(path)
            .ok()
            .filter(|it| it.is_same_file(&original))?;
        File::open_with(path, libc::O_WRONLY | libc::O_APPEND | libc::O_NONBLOCK).ok()
    }
}

pub(super) fn write(totals: &dyn Display) {
    if !is_wanted() {
        return;
    }
    let mut stderr = STDERR.lock();
    let text = Text::<1024>::format(format_args!("{totals}"));
    let write_to = |descriptor| write_if_room(descriptor, text.as_bytes());
    match (stderr.copy.get(), stderr.original) {
        (Some((copy, _)), _) => write_to(copy),
        // Descriptor 2 may now be one of the program's own files.
        (None, Some(original)) if !original.is_at(STDERR_FILENO) => {
            stderr
                .reopen(original)
                .inspect(|it| write_to(it.descriptor()));
        }
        _ => write_to(STDERR_FILENO),
    }
}
