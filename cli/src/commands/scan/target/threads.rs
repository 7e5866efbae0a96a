//! Gets the registers of a running process's threads, where the only pointer to a block may be.
//!
//! That takes a stop, and a stop is not always harmless: it ends a transfer early, and makes some
//! waits start their timeout again. So each thread is watched until a stop would go unnoticed, and
//! is left alone if that moment does not come.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::libc;
use nix::sys::ptrace;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, getpid};

use super::Thread;
use crate::arch::Registers;
use crate::attach::threads::{Thread as Task, Wait};
use crate::attach::tracer::{Tracer, stop};

/// Most event loops wake at least once a second.
const PATIENCE: Duration = Duration::from_millis(1200);
const LOOK_INTERVAL: Duration = Duration::from_millis(1);
/// A thread that runs may be inside a transfer, which shows only when it sleeps there.
const LOOKS_AT_RUNNING: u32 = 30;
/// The call has a further argument, which holds its timeout.
const IORING_ENTER_EXT_ARG: u64 = 8;

#[derive(Clone, Copy, PartialEq)]
enum Harm {
    None,
    RestartsTimeout,
    EndsCall,
}

fn harm_of_stop(task: &Task, wait: &Wait) -> Harm {
    let timed_if = |has_timeout: bool| match has_timeout {
        true => Harm::RestartsTimeout,
        false => Harm::None,
    };
    let [descriptor, second, third, fourth, ..] = wait.arguments;
    let waits_for_all = |flags: u64| flags & libc::MSG_WAITALL as u64 != 0;
    match wait.number {
        libc::SYS_epoll_wait | libc::SYS_epoll_pwait => timed_if(fourth as i32 >= 0),
        libc::SYS_epoll_pwait2 | libc::SYS_semtimedop => timed_if(fourth != 0),
        libc::SYS_rt_sigtimedwait => timed_if(third != 0),
        libc::SYS_recvfrom if waits_for_all(fourth) => Harm::EndsCall,
        libc::SYS_recvmsg if waits_for_all(third) => Harm::EndsCall,
        libc::SYS_recvfrom | libc::SYS_recvmsg => Harm::RestartsTimeout,
        libc::SYS_read | libc::SYS_readv => {
            let file = fs::read_link(task.folder.join(format!("fd/{}", descriptor as i32)));
            timed_if(file.is_ok_and(|it| it.as_os_str().as_bytes().starts_with(b"socket:")))
        }
        libc::SYS_write | libc::SYS_writev | libc::SYS_sendto | libc::SYS_sendmsg => Harm::EndsCall,
        // One that has submitted something returns that count, without what it waits for.
        libc::SYS_io_uring_enter if second as u32 > 0 => Harm::EndsCall,
        libc::SYS_io_uring_enter => timed_if(fourth & IORING_ENTER_EXT_ARG != 0),
        libc::SYS_recvmmsg | libc::SYS_io_getevents => Harm::EndsCall,
        number if crate::attach::threads::is_wait(number) => Harm::None,
        _ => Harm::EndsCall,
    }
}

fn switches(task: &Task) -> [Option<u64>; 2] {
    ["voluntary_ctxt_switches", "nonvoluntary_ctxt_switches"].map(|name| task.fields.number(name))
}

fn living(process: i32) -> impl Iterator<Item = Task> {
    Task::all(process).into_iter().filter(|it| !it.has_ended())
}

/// What has been seen of a thread that has yet to be stopped.
#[derive(Default)]
struct Watch {
    switches: Option<[Option<u64>; 2]>,
    looks: u32,
    makes_transfers: bool,
}

impl Watch {
    fn may_stop_now(&mut self, task: &Task, holds: bool) -> bool {
        let before = self.switches.replace(switches(task));
        let has_woken = before.is_some_and(|before| before != switches(task));
        self.looks += 1;
        let is_known_to_run = self.looks > LOOKS_AT_RUNNING && !self.makes_transfers;
        match task.wait().map(|wait| harm_of_stop(task, &wait)) {
            _ if task.is_stopped() => true,
            // It would not stop until the disk or the server answers.
            _ if task.fields.text("State").starts_with('D') => false,
            Some(Harm::None) => true,
            Some(Harm::RestartsTimeout) => holds || has_woken,
            Some(Harm::EndsCall) => {
                self.makes_transfers = true;
                false
            }
            None => is_known_to_run,
        }
    }
}

/// Keeps the threads stopped until it is dropped, or the command dies.
pub struct Hold(Option<Tracer>);

impl Drop for Hold {
    fn drop(&mut self) {
        drop(self.0.take());
        let _ = SigSet::from(Signal::SIGTSTP).thread_unblock();
    }
}

/// Stops each thread for a moment, or with `holds` for as long as the [`Hold`] lasts.
pub fn inspect(process: i32, holds: bool) -> Result<(Vec<Thread>, Option<Hold>)> {
    if holds {
        // A suspended command would leave the process stopped.
        SigSet::from(Signal::SIGTSTP).thread_block()?;
    }
    let tracer = Tracer::start(c"inspector", |line| {
        let threads = serde_json::to_string(&stop_each(process, holds));
        if writeln!(line, "{}", threads.unwrap_or_default()).is_ok() && holds {
            // Ending lets the threads go.
            let _ = line.read(&mut [0]);
        }
    })?;
    let mut answer = String::new();
    BufReader::new(&tracer.line).read_line(&mut answer)?;
    let mut known: HashMap<i32, Thread> =
        serde_json::from_str(&answer).context("the threads could not be inspected")?;
    let known_or_not = |task: Task| known.remove(&task.id).unwrap_or_else(|| unstopped(&task));
    let threads = living(process).map(known_or_not).collect();
    Ok((threads, holds.then(|| Hold(Some(tracer)))))
}

fn stop_each(process: i32, holds: bool) -> HashMap<i32, Thread> {
    let (mut threads, mut sleepers) = (HashMap::new(), Vec::new());
    let (mut watched, mut met) = (HashMap::<i32, Watch>::new(), HashSet::new());
    let started = Instant::now();
    for look in 0.. {
        // While others are held, one that still runs may start more.
        if holds || look == 0 {
            let new = living(process).filter(|task| met.insert(task.id));
            watched.extend(new.map(|task| (task.id, Watch::default())));
        }
        if watched.is_empty() || look > LOOKS_AT_RUNNING && started.elapsed() > PATIENCE {
            break;
        }
        for id in Vec::from_iter(watched.keys().copied()) {
            let task =
                Task::read(process, id).filter(|it| !it.has_ended() && it.tracer().is_none());
            if let Some(task) = task {
                if !watched.entry(id).or_default().may_stop_now(&task, holds) {
                    continue;
                }
                let thread = Pid::from_raw(id);
                match stop(thread).and_then(|_| Registers::read(thread)) {
                    Ok(registers) => {
                        if !holds && ptrace::detach(thread, None).is_ok() && registers.is_in_call()
                        {
                            sleepers.push(id);
                        }
                        threads.insert(id, registers.into());
                    }
                    // It may yet stop, and only the tracer's end would let it go.
                    Err(_) if !holds && is_traced_here(process, id) => return threads,
                    Err(_) => {}
                }
            }
            watched.remove(&id);
        }
        sleep(LOOK_INTERVAL);
    }
    await_sleep(process, sleepers);
    threads
}

fn is_traced_here(process: i32, id: i32) -> bool {
    Task::read(process, id).and_then(|task| task.tracer()) == Some(getpid().as_raw() as u64)
}

/// Going back into its wait must not be taken for a thread's own activity.
fn await_sleep(process: i32, mut sleepers: Vec<i32>) {
    let started = Instant::now();
    while !sleepers.is_empty() && started.elapsed() < PATIENCE {
        sleep(LOOK_INTERVAL);
        sleepers.retain(|&id| Task::read(process, id).is_some_and(|it| it.wait().is_none()));
    }
}

fn unstopped(task: &Task) -> Thread {
    Thread {
        stack_start: task.wait().map(|wait| wait.stack_pointer),
        ..Thread::default()
    }
}

/// Those that wait, as far as /proc shows them.
pub fn from_outside(process: i32) -> Vec<Thread> {
    living(process).map(|task| unstopped(&task)).collect()
}

/// How often each thread has left a processor, and whether it wants one.
#[derive(Default, PartialEq)]
pub struct Activity(Vec<(i32, [Option<u64>; 2], bool)>);

impl Activity {
    pub fn of(process: i32) -> Self {
        let runs = |task: &Task| task.fields.text("State").starts_with('R');
        let each = living(process).map(|task| (task.id, switches(&task), runs(&task)));
        Self(each.collect())
    }

    pub fn has_changed(&self, process: i32) -> bool {
        self.0.iter().any(|thread| thread.2) || *self != Self::of(process)
    }
}
