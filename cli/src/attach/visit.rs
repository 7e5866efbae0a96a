//! Bringing a request to a thread's notice. One that waits in a system call is sent into
//! `cshim/stop/visit.c`, and any other finds the request in its next `malloc`.
//!
//! Invariant: the thread either goes on untouched or enters the library with a whole frame. Until
//! its registers are set only the landing stack and its budgets are written, and after that it needs
//! nothing from here.

use std::io::{Read, Write};

use anyhow::{Result, ensure};
use cgc_abi::panel::{LANDING_STACK_BYTES, word};
use nix::libc::{self, c_uint};
use nix::sys::ptrace;
use nix::sys::utsname::uname;
use nix::unistd::Pid;

use super::process::Process;
use super::threads::Thread;
use super::tracer::{ERESTART_RESTARTBLOCK, ERESTARTNOHAND, ERESTARTNOINTR, ERESTARTSYS};
use super::tracer::{Stop, Tracer, request, stop};
use crate::arch::{Frame, Registers, vector_registers};

const PTRACE_GETSIGMASK: c_uint = 0x420a;
const PTRACE_SETSIGMASK: c_uint = 0x420b;

/// The caller must have its turn. Success does not say that the thread took the request up.
pub fn make(process: &Process, thread: i32) -> Result<()> {
    let mut tracer = Tracer::start(c"visitor", |line| {
        if let Err(error) = divert(process, Pid::from_raw(thread)) {
            let _ = write!(line, "{error:#}");
        }
    })?;
    let mut complaint = String::new();
    tracer.line.read_to_string(&mut complaint)?;
    ensure!(complaint.is_empty(), complaint);
    Ok(())
}

fn divert(process: &Process, thread: Pid) -> Result<()> {
    ensure!(
        is_landing_stack_free(process)?,
        "a thread is running with every signal blocked"
    );
    let outcome = match stop(thread)? {
        Stop::Ours(stopped) => use_stop(process, thread, stopped),
        Stop::ByJobControl => Ok(()),
    };
    ptrace::detach(thread, None)?;
    outcome
}

/// A thread blocks every signal while it is there, and makes no call between leaving and erasing it.
fn is_landing_stack_free(process: &Process) -> Result<bool> {
    let landing_stack = process.panel()?[word::LANDING_STACK];
    let is_free_of = |thread: &Thread| match thread.wait() {
        _ if thread.has_ended() => true,
        Some(wait) => wait.stack_pointer.wrapping_sub(landing_stack) > LANDING_STACK_BYTES as u64,
        None => thread.takes_stops(),
    };
    Ok(Thread::all(process.id).iter().all(is_free_of))
}

fn use_stop(process: &Process, thread: Pid, stopped: Registers) -> Result<()> {
    let block = stopped.thread_pointer();
    // glibc's control block names itself twice. Where the library looks for its variables, a thread
    // without one has other data, as in Go.
    if matches!(process.words(block, 3).as_deref(), Ok(&[first, _, third]) if first == block && third == block)
    {
        end_budget(process, block)?;
        if let Some(mask) = lasting_mask(thread, &stopped) {
            return enter_library(process, thread, stopped, mask);
        }
    }
    // Each further visit would start the timeout again.
    let declined = process.panel()?[word::DECLINED];
    process.set(word::DECLINED, declined.wrapping_add(1))
}

/// The signal mask that the thread has once its call returns, if the kernel tells it.
fn lasting_mask(thread: Pid, stopped: &Registers) -> Option<u64> {
    // Older kernels give the mask of the call, which a visit would make permanent.
    if stopped.call_sets_mask() && kernel_release() < Some([5, 1]) {
        return None;
    }
    let mut mask = 0_u64;
    let address = &raw mut mask as usize;
    // SAFETY: `mask` is writable, and of the size given.
    unsafe { request(PTRACE_GETSIGMASK, thread, size_of::<u64>(), address) }.ok()?;
    Some(mask)
}

fn kernel_release() -> Option<[u32; 2]> {
    let system = uname().ok()?;
    let mut parts = system.release().to_str()?.split(['.', '-']);
    let mut number = || parts.next()?.parse().ok();
    Some([number()?, number()?])
}

/// The thread may have moved on since it was chosen. Unless it is in a call, it stays where it is.
fn enter_library(process: &Process, thread: Pid, stopped: Registers, mask: u64) -> Result<()> {
    let (number, result) = (stopped.call_number(), stopped.call_result());
    // Both reads fail if this is no longer the same program.
    let panel = process.panel()?;
    let takes_stops = Thread::read(process.id, thread.as_raw()).is_some_and(|it| it.takes_stops());
    let has_failed = result == -i64::from(libc::EINTR);
    // In a sandbox, the calls that a visit makes could be fatal.
    if process.is_sandboxed(&panel)? || !stopped.is_in_call() || !takes_stops && !has_failed {
        return Ok(());
    }
    // What the kernel does before it runs a handler that has SA_RESTART.
    let saved = match result.wrapping_neg() {
        ERESTARTSYS | ERESTARTNOINTR => stopped.repeating_call(),
        ERESTARTNOHAND | ERESTART_RESTARTBLOCK => stopped.failing_with(libc::EINTR.into()),
        _ => stopped,
    };
    let all = u64::MAX;
    let top = panel[word::LANDING_STACK].saturating_add(LANDING_STACK_BYTES as u64);
    let frame = Frame::new(top, &saved, mask, &vector_registers(thread)?)?;
    process.write(frame.address, &frame.bytes)?;
    let arguments = [frame.address, number as u64];
    (stopped.entering(panel[word::VISIT], frame.address, arguments)).write(thread)?;
    // SAFETY: `all` is readable, and of the size given.
    unsafe {
        request(
            PTRACE_SETSIGMASK,
            thread,
            size_of::<u64>(),
            &raw const all as usize,
        )
    }
}

/// Makes the thread's next `malloc` find the request, however slowly it allocates.
fn end_budget(process: &Process, control_block: u64) -> Result<()> {
    for &offset in &process.panel()?[word::BUDGETS] {
        process.write(control_block.wrapping_add(offset), &0_u64.to_le_bytes())?;
    }
    Ok(())
}
