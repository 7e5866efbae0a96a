//! A stretch of sampling in a running process. The process keeps the ledger in its own memory, and
//! it is copied from there every second, so that little is lost if the process ends.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cgc_abi::ledger::{Mode, WORDS, header};
use cgc_abi::panel::{Request, word};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::SigSet;
use nix::sys::signal::Signal::{SIGINT, SIGTERM};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::process::Process;
use super::request::Turn;
use super::status::since_1970;
use super::watchdog::{READ_PATIENCE, within};
use crate::trace::CodeFiles;
use crate::units;

const HEARTBEAT: Duration = Duration::from_millis(250);
const COPY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Session {
    process: Arc<Process>,
    /// The request that began it.
    ticket: u64,
    ends_at: Option<Instant>,
    interruptions: SignalFd,
    /// The ledger's words in use, as last copied.
    pub ledger: Vec<u64>,
    _turn: Turn,
}

impl Session {
    /// Without a `length`, it lasts until the command is interrupted.
    pub fn begin(id: i32, mode: Mode, length: Option<Duration>) -> Result<Self> {
        let process = Arc::new(Process::open(id)?);
        let turn = process
            .take_turn("environ", HEARTBEAT)?
            .with_context(|| format!("another cgc leaks is sampling {process}"))?;
        let signals = SigSet::from_iter([SIGINT, SIGTERM]);
        signals.thread_block()?;
        let interruptions =
            SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        // On a thread, since naming the frames of a report can take longer than the lease.
        let watched = Arc::downgrade(&process);
        let beat = move || {
            watched
                .upgrade()?
                .set(word::HEARTBEAT, since_1970().as_secs())
                .ok()
        };
        beat();
        thread::spawn(move || {
            while beat().is_some() {
                thread::sleep(HEARTBEAT);
            }
        });
        // Growth is measured from a heap without the garbage of the past.
        process.ask(Request::Collect)?;
        let request = if mode == Mode::Exact {
            Request::TrackAll
        } else {
            Request::Sample
        };
        let mut session = Self {
            ticket: process.ask(request)?.request,
            process,
            ends_at: None,
            interruptions,
            ledger: Vec::new(),
            _turn: turn,
        };
        // Brings every thread to sample.
        session.process.ask(Request::Collect)?;
        session.copy()?;
        session.ends_at = length.and_then(|length| Instant::now().checked_add(length));
        let how_long = length.map_or("until interrupted".into(), |length| {
            format!("for {}", units::duration(length.as_secs_f64()))
        });
        say(format_args!("sampling {} {how_long}", session.process));
        Ok(session)
    }

    /// Tells whether the session has ended, or gives `false` after `patience`.
    pub fn wait(&mut self, patience: Option<Duration>) -> Result<bool> {
        let deadline = patience.and_then(|patience| Instant::now().checked_add(patience));
        let has_come = |time: Option<Instant>| time.is_some_and(|time| time <= Instant::now());
        loop {
            let times = [deadline, self.ends_at].into_iter().flatten();
            let rest = times.map(|time| time.saturating_duration_since(Instant::now()));
            let mut signals = [PollFd::new(self.interruptions.as_fd(), PollFlags::POLLIN)];
            let _ = ppoll(
                &mut signals,
                Some(rest.fold(COPY_INTERVAL, Duration::min).into()),
                None,
            );
            let is_over = self.interruptions.read_signal()?.is_some() || has_come(self.ends_at);
            let outcome = self
                .copy()
                .and_then(|()| if is_over { self.judge() } else { Ok(()) });
            if let Err(error) = &outcome {
                say(format_args!("{error:#}, so this is what was known before"));
            }
            if is_over || outcome.is_err() {
                return Ok(true);
            }
            if has_come(deadline) {
                return Ok(false);
            }
        }
    }

    /// The last marking. A second interruption ends the command.
    fn judge(&mut self) -> Result<()> {
        SigSet::from_iter([SIGINT, SIGTERM]).thread_unblock()?;
        self.process.ask(Request::Collect)?;
        self.copy()?;
        self.ledger[header::UNFINISHED] = 0;
        Ok(())
    }

    fn copy(&mut self) -> Result<()> {
        self.ledger = within(READ_PATIENCE, &self.process, || self.read_ledger())?;
        Ok(())
    }

    /// The buckets come first: a record that they lead to is whole by then, and counted as used.
    fn read_ledger(&self) -> Result<Vec<u64>> {
        let process = &self.process;
        let at = process.panel()?[word::LEDGER];
        let part = |start: usize, count| process.words(at.wrapping_add(8 * start as u64), count);
        let mut words = part(0, header::BUCKETS.end)?;
        words[header::USED] = part(header::USED, 1)?[0];
        let used = (words[header::USED] as usize).min(WORDS - words.len());
        words.extend(part(words.len(), used)?);
        ensure!(
            process.panel()?[word::SESSION] == self.ticket,
            "{process} stopped sampling while this command was suspended"
        );
        Ok(words)
    }

    /// The program and its arguments.
    pub fn command(&self) -> Vec<OsString> {
        let line = fs::read(self.process.folder.join("cmdline")).unwrap_or_default();
        let length = line
            .iter()
            .rposition(|&byte| byte != 0)
            .map_or(0, |last| last + 1);
        let words = line[..length].split(|&byte| byte == 0);
        words.map(|word| OsStr::from_bytes(word).into()).collect()
    }

    pub fn code_files(&self) -> CodeFiles {
        self.process.code_files()
    }
}

/// Where this fails, the lease ends the sampling.
impl Drop for Session {
    fn drop(&mut self) {
        if self
            .process
            .panel()
            .is_ok_and(|panel| panel[word::SESSION] == self.ticket)
        {
            let _ = self.process.ask(Request::LetGo);
        }
    }
}

fn say(words: std::fmt::Arguments) {
    let _ = writeln!(io::stderr(), "cgc leaks: {words}");
}
