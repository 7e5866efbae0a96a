//! Stopping another process's threads without their noticing.
//!
//! Merely stopping a thread makes `epoll_wait` and a few other calls fail, unless the tracer then
//! has them repeated. So the tracer is a child with a session and a name of its own, which finishes
//! even if the command is killed, by its process group or by its name.

use std::ffi::CStr;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::libc::{self, c_uint};
use nix::sys::signal::SigSet;
use nix::sys::wait::waitpid;
use nix::sys::{prctl, ptrace};
use nix::unistd::{ForkResult, Pid, fork, setsid};

use super::threads::is_wait;
use crate::arch::Registers;

const STOP_PATIENCE: Duration = Duration::from_secs(2);
/// A thread that is slow to stop may stand still for so long before that is noticed.
const LONGEST_NAP: Duration = Duration::from_millis(1);

// The kernel's own results for an interrupted call, which no program sees.
pub(super) const ERESTARTSYS: i64 = 512;
pub(super) const ERESTARTNOINTR: i64 = 513;
pub(super) const ERESTARTNOHAND: i64 = 514;
pub(super) const ERESTART_RESTARTBLOCK: i64 = 516;

pub struct Tracer {
    child: Pid,
    /// The child sees its end closed when the tracer is dropped, or the command dies.
    pub line: UnixStream,
}

impl Tracer {
    pub fn start(name: &CStr, work: impl FnOnce(&mut UnixStream)) -> Result<Self> {
        let (line, mut other_end) = UnixStream::pair()?;
        // SAFETY: the other threads beat, watch and ask other processes. The child takes none of
        // their locks, and glibc keeps `malloc` usable in it.
        let ForkResult::Parent { child } = (unsafe { fork() })? else {
            drop(line);
            let _ = (
                SigSet::all().thread_block(),
                setsid(),
                prctl::set_name(name),
            );
            work(&mut other_end);
            // SAFETY: ends the child, without running what is the parent's to run.
            unsafe { libc::_exit(0) }
        };
        Ok(Self { child, line })
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        let _ = self.line.shutdown(Shutdown::Both);
        let _ = waitpid(self.child, None);
    }
}

#[expect(clippy::large_enum_variant, reason = "it is matched at once")]
pub enum Stop {
    /// With the registers as they were found.
    Ours(Registers),
    ByJobControl,
}

/// For a [`Tracer`]'s work. Once the thread is let go, the kernel repeats its wait, though some
/// waits with all of their timeout.
pub fn stop(thread: Pid) -> Result<Stop> {
    ptrace::seize(thread, ptrace::Options::empty()).context("ptrace was refused")?;
    ptrace::interrupt(thread)?;
    let mut status = await_stop(thread)?;
    // A signal that came first is passed on. Even one that the program ignores has ended the wait of a
    // traced thread, so the thread must stop again before it sees that.
    while status >> 16 != libc::PTRACE_EVENT_STOP {
        ptrace::interrupt(thread)?;
        let signal = libc::WSTOPSIG(status) as usize;
        // SAFETY: takes no pointer. nix knows no real-time signals.
        unsafe { request(libc::PTRACE_CONT, thread, 0, signal) }?;
        status = await_stop(thread)?;
    }
    if libc::WSTOPSIG(status) != libc::SIGTRAP {
        return Ok(Stop::ByJobControl);
    }
    let stopped = Registers::read(thread)?;
    if stopped.call_result() == -i64::from(libc::EINTR) && is_wait(stopped.call_number()) {
        stopped.failing_with(ERESTARTNOHAND).write(thread)?;
    }
    Ok(Stop::Ours(stopped))
}

fn await_stop(thread: Pid) -> Result<i32> {
    let (started, mut status) = (Instant::now(), 0);
    while started.elapsed() < STOP_PATIENCE {
        // SAFETY: `status` is writable.
        match Errno::result(unsafe {
            libc::waitpid(thread.as_raw(), &mut status, libc::__WALL | libc::WNOHANG)
        })? {
            0 => sleep(LONGEST_NAP.min(started.elapsed() / 8)),
            _ if libc::WIFSTOPPED(status) => return Ok(status),
            _ => bail!("thread {thread} has ended"),
        }
    }
    bail!("thread {thread} would not stop")
}

/// For what nix has no function.
///
/// # Safety
/// `address` and `data` must be what `kind` takes.
pub(super) unsafe fn request(kind: c_uint, thread: Pid, address: usize, data: usize) -> Result<()> {
    // SAFETY: the caller's promise.
    Errno::result(unsafe { libc::ptrace(kind, thread.as_raw(), address, data) })?;
    Ok(())
}
