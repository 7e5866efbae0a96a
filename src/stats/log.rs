//! The statistics log.
//!
//! The file is opened for each line, so the program finds no descriptor of ours and a rotated log
//! is followed. A descriptor is held only where the path will not lead there again: after `chroot`,
//! `setuid` and their kin, and for a pipe or a name such as /dev/fd/3.
//!
//! Callers hold the collector's lock, and no thread is stopped.

mod journal;
mod resident;
mod unnoticed;

use super::parked::Parked;
use super::warning;
use crate::base::Milliseconds;
use crate::base::relaxed::Flag;
use crate::base::text::{Shown, Text};
use crate::config::{self, Stats};
use crate::os::file::{self, File};
use crate::os::{Errno, Lock, PAGE, clock, limits, process, sandbox};
use core::fmt::{Display, Write};
use resident::RESIDENT;
use unnoticed::unnoticed;

const FORMAT_VERSION: u32 = 1;
const APPEND: i32 = libc::O_WRONLY | libc::O_APPEND | libc::O_NONBLOCK;

type Path = Text<{ PAGE + 1 }>;
type Line = Text<1024>;

struct Log {
    /// Absolute, and with `%p` still in it.
    pattern: Text<PAGE>,
    parked: Parked,
    started: u64,
}

static LOG: Lock<Log> = Lock::new(Log {
    pattern: Text::new(),
    parked: Parked::NONE,
    started: 0,
});

static WARNED: Flag = Flag::new(false);

/// From now on a line that cannot be written is dropped in silence.
pub(super) fn stop_complaining() {
    WARNED.set(true);
}

fn given_path() -> Option<&'static [u8]> {
    match config::get().stats {
        Stats::File(path) if !sandbox::is_active() => Some(path),
        _ => None,
    }
}

pub(super) fn open() {
    let Some(path) = given_path() else { return };
    let mut log = LOG.lock();
    log.started = clock::now();
    if let Some(directory) =
        file::working_directory(&mut [0; PAGE]).filter(|_| !path.starts_with(b"/"))
    {
        for part in directory.split_inclusive(|&byte| byte == b'%') {
            log.pattern.push(part);
            log.pattern
                .push(if part.ends_with(b"%") { b"%" } else { b"" });
        }
        log.pattern.push(b"/");
    }
    log.pattern.push(path);
    let opened = create(&log.path()).and_then(|file| {
        if log.can_reopen(file::identify(file.descriptor()).map_or(0, |it| it.kind)) {
            return Ok(());
        }
        log.parked.hold(file.descriptor())
    });
    let opened = opened.or_else(|error| {
        let journal = journal::descriptor_at(log.path().as_c_str());
        log.parked.hold(journal.ok_or(error)?)
    });
    log.complain_of(opened);
}

/// A child gets a file of its own if the name has `%p`.
pub(super) fn after_fork() {
    if given_path().is_some() {
        let mut log = LOG.lock();
        log.started = clock::now();
        RESIDENT.forget();
        if log.pattern.as_bytes().windows(2).any(|pair| pair == b"%p") {
            log.parked.release();
        }
    }
}

/// Takes a descriptor, as the path may be about to go out of reach.
pub fn hold() {
    let mut log = LOG.lock();
    if log.parked.get().is_none() {
        let _ = create(&log.path()).and_then(|file| log.parked.hold(file.descriptor()));
    }
}

/// Gives the descriptor up if the path leads to the same file.
pub fn release_if_in_reach() {
    let mut log = LOG.lock();
    if let Some((_, held)) = log.parked.get()
        && log.can_reopen(held.kind)
        && File::open_with(log.path().as_c_str(), APPEND)
            .is_ok_and(|it| held.is_at(it.descriptor()))
    {
        log.parked.release();
    }
}

fn create(path: &Path) -> Result<File, Errno> {
    file::with_spare(|| File::open_with(path.as_c_str(), APPEND | libc::O_CREAT))
}

fn append((path, line): &(Path, Line)) -> Result<(), Errno> {
    file::write_all(create(path)?.descriptor(), line.as_bytes())
}

impl Log {
    /// Closing a pipe ends its reader's input, and a name for a descriptor can change its meaning.
    fn can_reopen(&self, kind: u32) -> bool {
        let starts = |start: &&str| self.pattern.as_bytes().starts_with(start.as_bytes());
        kind != libc::S_IFIFO && !["/dev/fd/", "/dev/std", "/proc/"].iter().any(starts)
    }

    fn complain_of(&self, outcome: Result<(), Errno>) {
        let Err(error) = outcome else { return };
        let path = self.path();
        warning::warn_once(
            &WARNED,
            format_args!(
                "CGC_STATS: cannot write to {}: {error}; name a file that the program's user may write",
                Shown(path.as_bytes())
            ),
        );
    }

    fn path(&self) -> Path {
        let (mut path, mut rest) = (Text::new(), self.pattern.as_bytes());
        while let [first, tail @ ..] = rest {
            rest = match (first, tail) {
                (b'%', [b'p', tail @ ..]) => {
                    let _ = write!(path, "{}", process::id());
                    tail
                }
                (b'%', [b'%', tail @ ..]) | (_, tail) => {
                    path.push(&[*first]);
                    tail
                }
            };
        }
        path
    }
}

/// Does the slow part of its line for a concurrent cycle, beside the program, on a thread that has its own descriptors.
pub fn prepare_line() {
    if given_path().is_some() {
        RESIDENT.walk_if_due();
    }
}

/// Appends a JSON line in one write, so that processes can share the file.
pub(super) fn event(name: &str, fields: &[(&str, &dyn Display)]) {
    prepared_event(name, false, fields);
}

/// The same, where [`prepare_line`] may have been called for it.
pub(super) fn prepared_event(name: &str, is_prepared: bool, fields: &[(&str, &dyn Display)]) {
    if given_path().is_none() {
        return;
    }
    let mut log = LOG.lock();
    let mut line = Line::format(format_args!(
        r#"{{"version":{FORMAT_VERSION},"event":"{name}","pid":{},"unix_ms":{},"elapsed_ms":{},"collector":"{}""#,
        process::id(),
        clock::since_epoch() / clock::MILLISECOND,
        Milliseconds((clock::now() - log.started) as usize),
        config::get().collector.name(),
    ));
    fields
        .iter()
        .for_each(|(key, value)| _ = write!(line, r#","{key}":{value}"#));
    if let Some((bytes, private)) = RESIDENT.measure(is_prepared) {
        let _ = write!(line, r#","rss_bytes":{bytes},"private_bytes":{private}"#);
    }
    if name == "exit"
        && let Ok(bytes) = unnoticed((), |()| limits::peak_private())
    {
        let _ = write!(line, r#","peak_private_bytes":{bytes}"#);
    }
    if let Ok(count) = limits::open_descriptors() {
        let _ = write!(line, r#","descriptors":{count}"#);
    }
    line.push(b"}\n");
    let written = match log.parked.get() {
        // The journal's socket is shared with the program, so a write to it would block.
        Some((descriptor, held))
            if held.kind == libc::S_IFSOCK
                && file::poll(descriptor, libc::POLLOUT, 0) & libc::POLLOUT == 0 =>
        {
            return;
        }
        Some((descriptor, _)) => file::write_all(descriptor, line.as_bytes()),
        // The program has closed the descriptor that the name stood for.
        None if !log.can_reopen(libc::S_IFREG) => Err(Errno(libc::EBADF)),
        None => unnoticed((log.path(), line), append),
    };
    log.complain_of(written);
}
