//! Runs one program in an empty folder and a clean environment, with a time limit.

use crate::build::bound_library;
use crate::{Build, Outcome, library, plugin};
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;
use tempfile::TempDir;

/// Only a hang should reach this, however loaded the machine is.
const DEFAULT_SECONDS: u64 = 120;

fn time_limit() -> Result<Duration> {
    let seconds = std::env::var("TEST_SECONDS").map_or(Ok(DEFAULT_SECONDS), |text| text.parse());
    Ok(Duration::from_secs(
        seconds.context("TEST_SECONDS is not a number")?,
    ))
}

pub struct Run {
    command: Command,
    scratch: TempDir,
    limit: Duration,
}

impl Run {
    /// Runs `program` without preloading. `CGC_STATS` names the log that the outcome reads.
    pub fn new(program: impl AsRef<OsStr>) -> Result<Self> {
        let scratch = TempDir::with_prefix("cgc-test-")?;
        let folder = scratch.path().join("work");
        fs::create_dir(&folder)?;
        let mut command = Command::new(Build::of("tests/support/launch.c").compile()?);
        command
            .arg(scratch.path().join("record"))
            .arg(program)
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
            .env("HOME", &folder)
            .env("TMPDIR", &folder)
            .env("CGC_STATS", scratch.path().join("stats"))
            .env("TEST_PLUGIN", plugin()?)
            .env("TEST_BOUND_LIBRARY", bound_library(false)?)
            .env("TEST_ALLOCATOR_LIBRARY", bound_library(true)?)
            .current_dir(folder);
        Ok(Self {
            command,
            scratch,
            limit: time_limit()?,
        })
    }

    /// Runs one scenario of `tests/probes/FILE.c` under the preloaded library.
    pub fn probe(file: &str, scenario: &str) -> Result<Self> {
        let program = Build::of(format!("tests/probes/{file}.c")).compile()?;
        Self::new(program)?.arg(scenario).preloaded()
    }

    /// With `TEST_SPILL` set to a directory, the program spills there eagerly.
    pub fn preloaded(mut self) -> Result<Self> {
        if let Some(directory) = std::env::var_os("TEST_SPILL") {
            self = self
                .env("CGC_SPILL", directory)
                .env("CGC_SPILL_EAGER", "on");
        }
        Ok(self.marking_as_asked().env("TEST_PRELOAD", library()?))
    }

    /// `TEST_MARKING` forces a way of marking.
    pub fn marking_as_asked(self) -> Self {
        match std::env::var_os("TEST_MARKING") {
            Some(way) => self.env("CGC_MARKING", way),
            None => self,
        }
    }

    pub fn collector(self, name: &str) -> Self {
        self.env("CGC_COLLECTOR", name)
    }

    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.command.env_remove(name);
        self
    }

    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.limit = limit;
        self
    }

    /// The folder that the program starts in.
    pub fn folder(&self) -> &Path {
        self.command.get_current_dir().expect("set by `new`")
    }

    /// Runs the program to its end. Fails only if it does not end.
    pub fn finish(mut self) -> Result<Outcome> {
        let [stdout, stderr] = ["stdout", "stderr"].map(|name| self.scratch.path().join(name));
        self.command
            .stdin(Stdio::null())
            .stdout(File::create(&stdout)?)
            .stderr(File::create(&stderr)?)
            .process_group(0);
        let mut launcher = self.command.spawn()?;
        let ended = ends_within(Pid::from_raw(launcher.id().try_into()?), self.limit);
        launcher.wait()?;
        let text = |path| fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let (stdout, stderr) = (text(stdout)?, text(stderr)?);
        if !ended {
            bail!("no end in {:?}; stderr:\n{stderr}", self.limit);
        }
        let (pid, status, peak) = read_record(&self.scratch.path().join("record"))
            .with_context(|| format!("the launcher failed; stderr:\n{stderr}"))?;
        Ok(Outcome {
            pid,
            status,
            stdout,
            stderr,
            peak,
            scratch: self.scratch,
        })
    }

    /// Runs the program and requires it to exit 0 with nothing on stderr.
    pub fn passes(self) -> Result<Outcome> {
        let outcome = self.finish()?;
        outcome.is_clean()?;
        Ok(outcome)
    }
}

/// Waits for the leader without reaping it, so that the group's id is still ours to kill.
fn ends_within(group: Pid, limit: Duration) -> bool {
    let (running, ended) = mpsc::channel::<()>();
    let watchdog = thread::spawn(move || {
        let in_time = ended.recv_timeout(limit) != Err(RecvTimeoutError::Timeout);
        _ = killpg(group, Signal::SIGKILL);
        in_time
    });
    let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
    while waitid(Id::Pid(group), flags) == Err(Errno::EINTR) {}
    drop(running);
    watchdog.join().expect("the watchdog does not panic")
}

/// The pid, the exit status, and the peak bytes of the program or any descendant it waited for.
fn read_record(path: &Path) -> Result<(u32, ExitStatus, u64)> {
    let record = fs::read_to_string(path)?;
    let [pid, status, peak_kib] = record.split(' ').collect::<Vec<_>>()[..] else {
        bail!("bad record: {record}");
    };
    let status = ExitStatus::from_raw(status.parse()?);
    Ok((pid.parse()?, status, peak_kib.parse::<u64>()? * 1024))
}
