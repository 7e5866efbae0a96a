//! The traced program as a child process, with all its descendants: the command adopts those whose
//! parents end, as a daemon's does. It must outlive them to report, so signals that would end it are
//! passed on instead.

use std::collections::HashSet;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::libc;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, kill, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::time::TimeSpec;
use nix::unistd::{Pid, getpid, getsid};

use super::processes::{self, Process};
use crate::launch::{CannotRun, inherited};

const AWAITED: [Signal; 7] = [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
/// What ends so soon after the first process is not worth a word.
const STRAGGLING: Duration = Duration::from_millis(500);
/// How long descendants have to shut down once the user has interrupted.
const GRACE: Duration = Duration::from_secs(3);

/// How a run ended.
#[derive(Default)]
pub struct Ending {
    /// The first process's.
    pub status: ExitStatus,
    /// The descendants that were adopted and then died of a signal.
    pub killed: Vec<(Process, ExitStatus)>,
    /// Those that an interruption did not end.
    pub survivors: Vec<Process>,
    /// Of all that have ended.
    pub processor_time: Duration,
    pub length: Duration,
}

pub struct Child {
    /// What the command's messages start with.
    speaker: &'static str,
    first: Pid,
    status: Option<ExitStatus>,
    killed: Vec<(Process, ExitStatus)>,
    /// Children that the command was started with, as a shell leaves for `2> >(tee log)`.
    strangers: HashSet<Pid>,
    earlier_time: Duration,
    started: Instant,
    signals: SignalFd,
    is_interrupted: bool,
    told_to_end: HashSet<Pid>,
    announce_at: Option<Instant>,
    give_up_at: Option<Instant>,
}

impl Child {
    pub fn spawn(mut command: Command, speaker: &'static str) -> Result<Self> {
        let awaited = SigSet::from_iter(AWAITED);
        let mask = awaited.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let signals =
            SignalFd::with_flags(&awaited, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        // SAFETY: installs no handler, and what runs after the fork is async-signal-safe.
        unsafe {
            // While SIGCHLD is ignored, the kernel throws exit statuses away.
            let on_child = signal(SIGCHLD, SigHandler::SigDfl)?;
            command.pre_exec(move || {
                signal(SIGCHLD, on_child)?;
                Ok(mask.thread_set_mask()?)
            });
        }
        inherited::keep_streams_closed();
        // Where this is refused, a daemon is reported as a process that has not ended.
        let _ = set_child_subreaper(true);
        let strangers = processes::children().iter().map(|it| it.id).collect();
        let earlier_time = processes::time_of_ended();
        let first = command.spawn().map_err(|error| {
            let program = command.get_program().display();
            CannotRun::Refused(format!("{program} cannot be started: {error}"))
        })?;
        Ok(Self {
            speaker,
            first: Pid::from_raw(first.id() as i32),
            status: None,
            killed: Vec::new(),
            strangers,
            earlier_time,
            started: Instant::now(),
            signals,
            is_interrupted: false,
            told_to_end: HashSet::new(),
            announce_at: None,
            give_up_at: None,
        })
    }

    /// Waits for the last descendant to end, or gives `None` after `patience`.
    pub fn wait(&mut self, patience: Option<Duration>) -> Result<Option<Ending>> {
        let deadline = patience.and_then(|patience| Instant::now().checked_add(patience));
        loop {
            self.reap();
            if let Some(status) = self.status
                && let Some(survivors) = self.attend_to_adopted()
            {
                // So that a slow report can be interrupted.
                while let Ok(Some(_)) = self.signals.read_signal() {}
                SigSet::from_iter([SIGINT]).thread_unblock()?;
                return Ok(Some(Ending {
                    status,
                    killed: std::mem::take(&mut self.killed),
                    survivors,
                    processor_time: processes::time_of_ended().saturating_sub(self.earlier_time),
                    length: self.started.elapsed(),
                }));
            }
            if has_passed(deadline) {
                return Ok(None);
            }
            let alarms = [deadline, self.announce_at, self.give_up_at];
            self.pass_on_next_signal(alarms.into_iter().flatten().min());
        }
    }

    fn reap(&mut self) {
        while let Some((process, status)) = processes::reap() {
            if process.id == self.first && self.status.is_none() {
                self.status = Some(status);
                self.announce_at = Some(Instant::now() + STRAGGLING);
                self.is_interrupted |= status.signal() == Some(libc::SIGHUP);
            } else if !self.strangers.remove(&process.id) && status.signal().is_some() {
                self.killed.push((process, status));
            }
        }
    }

    fn adopted(&self) -> Vec<Process> {
        let mut children = processes::children();
        children.retain(|child| !self.strangers.contains(&child.id));
        children
    }

    /// For when the first process has ended. Gives those that still run, once the wait is over.
    fn attend_to_adopted(&mut self) -> Option<Vec<Process>> {
        let adopted = self.adopted();
        // Without /proc they cannot be listed.
        let are_unlisted = self.strangers.is_empty() && processes::has_children();
        if adopted.is_empty() && !are_unlisted || has_passed(self.give_up_at) {
            return Some(adopted);
        }
        if self.is_interrupted {
            self.announce_at = None;
            self.give_up_at.get_or_insert(Instant::now() + GRACE);
            for process in adopted.iter().filter(|it| self.told_to_end.insert(it.id)) {
                let _ = kill(process.id, SIGTERM);
            }
        } else if has_passed(self.announce_at) {
            self.announce_at = None;
            let _ = writeln!(
                io::stderr(),
                "{}: waiting for what still runs in the background: {}.\n\
                 Give it work and stop it as usual, or interrupt this command to send it SIGTERM.",
                self.speaker,
                Process::list(&adopted)
            );
        }
        None
    }

    fn pass_on_next_signal(&mut self, until: Option<Instant>) -> Option<()> {
        let patience = until.map(|until| until.saturating_duration_since(Instant::now()));
        let readable = PollFd::new(self.signals.as_fd(), PollFlags::POLLIN);
        ppoll(&mut [readable], patience.map(TimeSpec::from_duration), None).ok()?;
        let info = self.signals.read_signal().ok()??;
        let signal = Signal::try_from(info.ssi_signo as i32).ok()?;
        // A terminal signals the whole process group, but tells only a session's leader of a hang-up.
        let is_ours_alone = info.ssi_code <= 0 || signal == SIGHUP && getsid(None) == Ok(getpid());
        // Sending fails only if the program has become another user.
        match (signal, self.status) {
            (SIGCHLD, _) => {}
            (_, None) => {
                self.is_interrupted |= matches!(signal, SIGINT | SIGQUIT | SIGTERM);
                is_ours_alone.then(|| kill(self.first, signal));
            }
            (SIGUSR1 | SIGUSR2, Some(_)) => {
                self.adopted().iter().for_each(|it| _ = kill(it.id, signal));
            }
            (_, Some(_)) => self.is_interrupted = true,
        }
        Some(())
    }
}

fn has_passed(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time <= Instant::now())
}

impl Ending {
    /// The first process's status, as a shell gives it.
    pub fn exit_code(&self) -> ExitCode {
        let by_signal = self.status.signal().map(|signal| 128 + signal);
        ExitCode::from(self.status.code().or(by_signal).unwrap_or(1) as u8)
    }

    /// A sentence, unless the first process succeeded.
    pub fn describe_failure(&self) -> Option<String> {
        (!self.status.success()).then(|| format!("The program ended with {}.", self.status))
    }

    /// A sentence, if the report could not wait for every process.
    pub fn describe_survivors(&self) -> Option<String> {
        (!self.survivors.is_empty()).then(|| {
            format!(
                "Interrupted, so this is only what was found so far. Still running, with their \
                 blocks tracked: {}.",
                Process::list(&self.survivors)
            )
        })
    }
}
