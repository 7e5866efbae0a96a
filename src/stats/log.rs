//! Where statistics go.
//!
//! The file is opened at start-up and parked at a high descriptor, so that it stays in reach after
//! `chroot` or `setuid`. The program may close or reuse that descriptor, so every write checks it.

use super::warning;
use crate::base::Milliseconds;
use crate::base::relaxed::Flag;
use crate::base::text::{Shown, Text};
use crate::config::{self, Stats};
use crate::os::file::{self, File, Identity};
use crate::os::{Errno, Lock, PAGE, clock, process};
use core::fmt::{Display, Write};

const FORMAT_VERSION: u32 = 1;

struct Log {
    /// Absolute, and with `%p` still in it. Empty unless a file was asked for.
    pattern: Text<PAGE>,
    parked: Option<(File, Identity)>,
    started: u64,
}

static LOG: Lock<Log> = Lock::new(Log {
    pattern: Text::new(),
    parked: None,
    started: 0,
});

pub fn open_log() {
    let stats = config::get().stats;
    if stats == Stats::Off {
        return;
    }
    let mut log = LOG.lock();
    log.started = clock::now();
    if let Stats::File(path) = stats {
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
        log.descriptor();
    } else {
        // Many programs close standard error just before they exit.
        let _ = log.park(libc::STDERR_FILENO);
    }
}

/// A child gets a file of its own if the name has `%p`, and must not keep its parent's standard
/// error open, since a caller may be waiting for the end of that.
pub fn reopen_log_after_fork() {
    if config::get().stats == Stats::Off {
        return;
    }
    let mut log = LOG.lock();
    log.started = clock::now();
    let pattern = log.pattern.as_bytes();
    if pattern.is_empty() || pattern.windows(2).any(|pair| pair == b"%p") {
        log.parked_descriptor();
        log.parked = None;
    }
}

impl Log {
    fn park(&mut self, descriptor: i32) -> Result<i32, Errno> {
        let copy = file::with_spare(|| file::duplicate_high(descriptor))?;
        let identity = file::identify(copy.descriptor())?;
        Ok(self.parked.insert((copy, identity)).0.descriptor())
    }

    /// Forgets, without closing it, a descriptor that now belongs to the program.
    fn parked_descriptor(&mut self) -> Option<i32> {
        let is_lost = |(file, identity): &mut (File, Identity)| {
            !file::identify(file.descriptor()).is_ok_and(|now| now.is_same_file(identity))
        };
        core::mem::forget(self.parked.take_if(is_lost));
        self.parked.as_ref().map(|parked| parked.0.descriptor())
    }

    fn descriptor(&mut self) -> Option<i32> {
        self.parked_descriptor().or_else(|| {
            let path = self.path();
            let flags = libc::O_WRONLY | libc::O_APPEND | libc::O_CREAT | libc::O_NONBLOCK;
            let opened = file::with_spare(|| File::open_with(path.as_c_str(), flags));
            opened
                .and_then(|file| self.park(file.descriptor()))
                .inspect_err(|&error| self.complain(error))
                .ok()
        })
    }

    fn complain(&self, error: Errno) {
        static WARNED: Flag = Flag::new(false);
        let path = self.path();
        warning::warn_once(
            &WARNED,
            format_args!(
                "CGC_STATS: cannot write to {}: {error}",
                Shown(path.as_bytes())
            ),
        );
    }

    fn path(&self) -> Text<{ PAGE + 1 }> {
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

/// Appends a JSON line in one write, so that processes can share the file.
pub fn event(name: &str, fields: &[(&str, &dyn Display)]) {
    if !matches!(config::get().stats, Stats::File(_)) {
        return;
    }
    let mut log = LOG.lock();
    let mut line = Text::<1024>::format(format_args!(
        r#"{{"version":{FORMAT_VERSION},"event":"{name}","pid":{},"unix_ms":{},"elapsed_ms":{},"collector":"{}""#,
        process::id(),
        clock::since_epoch() / clock::MILLISECOND,
        Milliseconds((clock::now() - log.started) as usize),
        config::get().collector.name(),
    ));
    fields
        .iter()
        .for_each(|(key, value)| _ = write!(line, r#","{key}":{value}"#));
    line.push(b"}\n");
    if let Some(Err(error)) = log
        .descriptor()
        .map(|descriptor| file::write_all(descriptor, line.as_bytes()))
    {
        log.complain(error);
    }
}

pub fn summary(totals: &dyn Display) {
    if config::get().stats == Stats::Summary {
        let descriptor = LOG
            .lock()
            .parked_descriptor()
            .unwrap_or(libc::STDERR_FILENO);
        let _ = file::write_all(
            descriptor,
            Text::<1024>::format(format_args!("{totals}")).as_bytes(),
        );
    }
}
