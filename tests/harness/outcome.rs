//! What a finished program did, and the checks that tests make on it.

use crate::{MIB, Stats};
use anyhow::{Result, bail, ensure};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitStatus;
use tempfile::TempDir;

/// The exit status of `NEEDS` in `case.h`.
const UNSUPPORTED: i32 = 77;

pub struct Outcome {
    pub pid: u32,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    /// Peak resident bytes.
    pub peak: u64,
    pub(crate) scratch: TempDir,
}

impl Outcome {
    /// The folder that the program started in; it is removed with the outcome.
    pub fn folder(&self) -> PathBuf {
        self.scratch.path().join("work")
    }

    pub fn stats(&self) -> Result<Stats> {
        Stats::read(&self.scratch.path().join("stats"))
    }

    /// Whether the program lacked a kernel feature or a right. That is never silent: it is
    /// announced past the test runner's capture, or with `TEST_STRICT` set it is a failure.
    pub fn was_unsupported(&self) -> Result<bool> {
        if self.status.code() != Some(UNSUPPORTED) {
            return Ok(false);
        }
        let reason = self.stderr.trim();
        let is_strict = std::env::var_os("TEST_STRICT").is_some();
        // No set-up of the machine can supply instructions.
        ensure!(
            !is_strict || reason.contains("a processor with"),
            "{reason}"
        );
        writeln!(std::io::stderr(), "NOT TESTED: {reason}")?;
        Ok(true)
    }

    pub fn succeeded(&self) -> Result<()> {
        ensure!(
            self.status.success(),
            "{}; stderr:\n{}",
            self.status,
            self.stderr
        );
        Ok(())
    }

    pub fn is_clean(&self) -> Result<()> {
        self.succeeded()?;
        ensure!(
            self.stderr.is_empty(),
            "unexpected stderr:\n{}",
            self.stderr
        );
        Ok(())
    }

    /// Requires success with one line on stderr: a warning that has all of `words`, in any case.
    pub fn warned_once(&self, words: &[&str]) -> Result<()> {
        self.succeeded()?;
        let [line] = self.stderr.lines().collect::<Vec<_>>()[..] else {
            bail!("expected one warning, got:\n{}", self.stderr);
        };
        ensure!(line.starts_with("cgc: "), "not a warning: {line}");
        for word in words {
            let found = line.to_lowercase().contains(&word.to_lowercase());
            ensure!(found, "the warning does not mention {word:?}: {line}");
        }
        Ok(())
    }

    pub fn peaked_under(&self, limit: u64) -> Result<()> {
        let (peak, allowed) = (self.peak / MIB, limit / MIB);
        ensure!(self.peak < limit, "peak {peak} MiB, limit {allowed} MiB");
        Ok(())
    }

    /// Requires the log to show a collection that reclaimed something.
    pub fn reclaimed_garbage(&self) -> Result<()> {
        let stats = self.stats()?;
        let cycles = stats.events("collection").count();
        ensure!(
            stats.reclaimed()? > 0,
            "{cycles} collections reclaimed nothing"
        );
        Ok(())
    }
}
