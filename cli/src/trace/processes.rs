//! The command's own children, as the kernel knows them.

use std::mem::MaybeUninit;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use nix::libc;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use nix::unistd::{Pid, getpid};

use super::printable;

pub struct Process {
    pub id: Pid,
    /// At most 15 bytes, and the process may have chosen it.
    pub name: String,
}

impl Process {
    /// With the ID of its parent.
    fn read(id: Pid) -> Option<(Self, Pid)> {
        let stat = procfs::process::Process::new(id.as_raw())
            .ok()?
            .stat()
            .ok()?;
        let name = printable(&stat.comm);
        Some((Self { id, name }, Pid::from_raw(stat.ppid)))
    }

    pub fn list(processes: &[Self]) -> String {
        let describe = |it: &Self| format!("{} (process {})", it.name, it.id);
        match processes {
            [] => "processes that /proc does not show".into(),
            _ => Vec::from_iter(processes.iter().map(describe)).join(", "),
        }
    }
}

/// The ID of a child that has ended, or zero if all still run; `None` if there are none.
fn peek() -> Option<Pid> {
    let mut info = MaybeUninit::<libc::siginfo_t>::zeroed();
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT | libc::__WALL;
    // SAFETY: `info` is writable, and valid as zeros. nix's `waitid` fails on real-time signals.
    unsafe {
        let has_any = libc::waitid(libc::P_ALL, 0, info.as_mut_ptr(), flags) == 0;
        has_any.then(|| Pid::from_raw(info.assume_init().si_pid()))
    }
}

pub fn has_children() -> bool {
    peek().is_some()
}

/// Collects a child that has ended.
pub fn reap() -> Option<(Process, ExitStatus)> {
    let id = peek().filter(|id| id.as_raw() != 0)?;
    let name = Process::read(id).map_or("a process".into(), |(process, _)| process.name);
    let mut status = 0;
    // SAFETY: `status` is writable.
    let is_reaped = unsafe { libc::waitpid(id.as_raw(), &mut status, libc::__WALL) } > 0;
    is_reaped.then(|| (Process { id, name }, ExitStatus::from_raw(status)))
}

pub fn children() -> Vec<Process> {
    if !has_children() {
        return Vec::new();
    }
    let all = procfs::process::all_processes()
        .into_iter()
        .flatten()
        .flatten();
    let all = all.filter_map(|it| Process::read(Pid::from_raw(it.pid)));
    all.filter_map(|(process, parent)| (parent == getpid()).then_some(process))
        .collect()
}

/// The processor time of the descendants that have been waited for.
pub fn time_of_ended() -> Duration {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN);
    let time = usage.map_or(0, |it| {
        (it.user_time() + it.system_time()).num_microseconds()
    });
    Duration::from_micros(time as u64)
}
