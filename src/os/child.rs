//! A copy of this process that the program is not told of.
//!
//! No handler of `pthread_atfork` runs for it, and it sends no signal as it ends, so only a wait with
//! `__WALL` or `__WCLONE` finds it.

use super::file::{self, File};
use super::sys::Errno;
use super::{fork, process, proxy, sandbox};
use crate::syscall;
use core::ffi::CStr;

/// A debugger would take it for a thread.
pub const CLONE_FLAGS: i32 = libc::CLONE_UNTRACED;

/// Whether a filter that we have read forbids what [`start`] needs.
pub fn is_forbidden() -> bool {
    sandbox::refuses::<{ libc::SYS_wait4 }>() || sandbox::refuses::<{ libc::SYS_prctl }>()
}

/// It is killed and reaped when this is dropped.
pub struct Child {
    /// Zero once it has been reaped, when the id may be another's.
    id: i32,
}

/// Runs `body` in a child that dies with the calling thread, and has none of the program's descriptors.
///
/// # Safety
/// All signals must be blocked, and `body` must be sound in a copy of the memory as it is now.
pub unsafe fn start(name: &CStr, body: impl FnOnce()) -> Result<Child, Errno> {
    let (parent, shares_table) = (process::id() as usize, proxy::can_close_range());
    // Copying a table is slow, and closing the copy flushes its files.
    let flags = CLONE_FLAGS | if shares_table { libc::CLONE_FILES } else { 0 };
    // SAFETY: the caller's promise. The child goes on with a copy of this stack, and never returns.
    unsafe {
        if let id @ 1.. = syscall!(SYS_clone, flags, 0, 0, 0, 0)? {
            return Ok(Child { id: id as i32 });
        }
        let _ = syscall!(SYS_prctl, libc::PR_SET_NAME, name.as_ptr());
        let is_tied = syscall!(SYS_prctl, libc::PR_SET_PDEATHSIG, libc::SIGKILL).is_ok();
        if is_tied && fork::parent() == parent && leave_descriptors(shares_table).is_ok() {
            body();
        }
        loop {
            let _ = syscall!(SYS_exit, 0);
        }
    }
}

fn leave_descriptors(shares_table: bool) -> Result<(), Errno> {
    if shares_table {
        return proxy::leave_table(&[]);
    }
    proxy::drop_copies();
    Ok(())
}

/// Has the calling child killed first for lack of memory, and leave no core. Its page map can no longer
/// be opened.
pub fn become_expendable() {
    let _ = File::open_with(c"/proc/self/oom_score_adj", libc::O_WRONLY)
        .and_then(|score| file::write_all(score.descriptor(), b"1000"));
    // SAFETY: no effect on memory.
    let _ = unsafe { syscall!(SYS_prctl, libc::PR_SET_DUMPABLE, 0) };
}

impl Child {
    /// False once it has ended, or been stopped: nobody may know to let it go on.
    pub fn is_running(&mut self) -> bool {
        self.id != 0 && !self.wait(libc::WNOHANG | libc::WUNTRACED)
    }

    /// Tells whether there was news. The program may have reaped it.
    fn wait(&mut self, options: i32) -> bool {
        let mut status = 0;
        // SAFETY: `status` is writable.
        let found =
            unsafe { syscall!(SYS_wait4, self.id, &raw mut status, options | libc::__WALL) };
        if found == Ok(0) || found == Err(Errno(libc::EINTR)) {
            return false;
        }
        if !libc::WIFSTOPPED(status) {
            self.id = 0;
        }
        true
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.id != 0 && !self.wait(libc::WNOHANG) {
            // SAFETY: the process is still our child.
            let _ = unsafe { syscall!(SYS_tgkill, self.id, self.id, libc::SIGKILL) };
            while !self.wait(0) {}
        }
    }
}
