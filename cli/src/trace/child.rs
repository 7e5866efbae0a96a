//! The traced program as a child process. The command must outlive it to report, so signals that
//! would end the command are passed on to the program instead.

use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Command, ExitCode, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, kill, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::time::TimeSpec;
use nix::unistd::{Pid, getpid, getsid};

use crate::launch::{CannotRun, inherited};

const AWAITED: [Signal; 7] = [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

pub struct Child {
    process: process::Child,
    signals: SignalFd,
}

impl Child {
    pub fn spawn(mut command: Command) -> Result<Self> {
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
        let process = command.spawn().map_err(|error| {
            let program = command.get_program().display();
            CannotRun::Refused(format!("{program} cannot be started: {error}"))
        })?;
        Ok(Self { process, signals })
    }

    pub fn wait(&mut self, patience: Option<Duration>) -> Result<Option<ExitStatus>> {
        let deadline = patience.and_then(|patience| Instant::now().checked_add(patience));
        loop {
            let status = self.process.try_wait()?;
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if status.is_some() {
                // So that a slow report can be interrupted.
                let _ = self.next_signal(Some(Duration::ZERO));
                SigSet::from_iter([SIGINT]).thread_unblock()?;
            }
            if status.is_some() || left == Some(Duration::ZERO) {
                return Ok(status);
            }
            if let Some(signal) = self.next_signal(left) {
                // Fails only if the program has become another user.
                let _ = kill(Pid::from_raw(self.process.id() as i32), signal);
            }
        }
    }

    /// Waits for one of the awaited signals, and returns it if the program has not had it too.
    fn next_signal(&self, patience: Option<Duration>) -> Option<Signal> {
        let readable = PollFd::new(self.signals.as_fd(), PollFlags::POLLIN);
        ppoll(&mut [readable], patience.map(TimeSpec::from_duration), None).ok()?;
        let info = self.signals.read_signal().ok()??;
        let signal = Signal::try_from(info.ssi_signo as i32).ok()?;
        // A terminal signals the whole process group, but tells only a session's leader of a hang-up.
        let is_ours_alone = info.ssi_code <= 0 || signal == SIGHUP && getsid(None) == Ok(getpid());
        (signal != SIGCHLD && is_ours_alone).then_some(signal)
    }
}

/// The status as a shell gives it.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    ExitCode::from(code.unwrap_or(1) as u8)
}

/// A sentence, unless the program succeeded.
pub fn describe_failure(status: ExitStatus) -> Option<String> {
    (!status.success()).then(|| format!("The program ended with {status}."))
}
