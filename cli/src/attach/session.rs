//! A stretch of sampling in a running process. The process keeps the ledger in its own memory, and
//! it is copied from there all along, so that little is lost if the process ends.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, mem, thread};

use anyhow::{Context, Result, ensure};
use cgc_abi::ledger::{Mode, WORDS, header};
use cgc_abi::panel::{Request, word};

use super::process::Process;
use super::request::Turn;
use super::status::since_1970;
use super::watchdog::{READ_PATIENCE, within};
use crate::trace::CodeFiles;

const HEARTBEAT: Duration = Duration::from_millis(250);

pub struct Session {
    process: Arc<Process>,
    /// The request that began it.
    ticket: u64,
    began: Instant,
    pub snapshot: Snapshot,
    _turn: Turn,
}

/// A ledger's words in use. The zeros are left out, since thousands of workers may each leave one.
#[derive(Default)]
pub struct Snapshot {
    length: usize,
    nonzero: Vec<(usize, u64)>,
    /// Of the session, when this was taken.
    pub age: Duration,
}

impl Snapshot {
    pub fn words(&self) -> Vec<u64> {
        let mut words = vec![0; self.length];
        for &(index, word) in &self.nonzero {
            words[index] = word;
        }
        words
    }
}

impl Session {
    pub fn begin(process: Process, mode: Mode) -> Result<Self> {
        let process = Arc::new(process);
        let turn = process
            .take_turn("environ", HEARTBEAT)
            .map_err(|error| process.blame(error))?
            .with_context(|| format!("another cgc leaks is sampling {process}"))?;
        // On a thread, since naming the frames of a report can take longer than the lease.
        let watched = Arc::downgrade(&process);
        let beat = move || {
            watched
                .upgrade()?
                .set(word::HEARTBEAT, since_1970().as_secs())
                .ok()
        };
        beat();
        thread::Builder::new().spawn(move || {
            while beat().is_some() {
                thread::sleep(HEARTBEAT);
            }
        })?;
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
            began: Instant::now(),
            snapshot: Snapshot::default(),
            _turn: turn,
        };
        // Brings every thread to sample.
        session.process.ask(Request::Collect)?;
        session.copy()?;
        Ok(session)
    }

    /// The last marking.
    pub fn judge(&mut self) -> Result<()> {
        self.copy()?;
        self.process.ask(Request::Collect)?;
        self.copy()?;
        self.snapshot
            .nonzero
            .retain(|it| it.0 != header::UNFINISHED);
        Ok(())
    }

    pub fn copy(&mut self) -> Result<()> {
        let words = within(READ_PATIENCE, &self.process, || self.read_ledger())?;
        self.snapshot = Snapshot {
            length: words.len(),
            nonzero: words
                .into_iter()
                .enumerate()
                .filter(|it| it.1 != 0)
                .collect(),
            age: self.began.elapsed(),
        };
        Ok(())
    }

    pub fn end(mut self) -> Snapshot {
        mem::take(&mut self.snapshot)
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
