//! What the process's surroundings allow it to ask of the kernel.

use super::{file, process};
use crate::base::relaxed::Flag;
use crate::syscall;

static HAD_PROC: Flag = Flag::new(false);
static UNDER_SYSTEMD_FILTER: Flag = Flag::new(false);

/// Records how the process started. Called once.
pub fn note_start() {
    HAD_PROC.set(file::identify_path(c"/proc/self").is_ok());
    if process::environment().any(|entry| entry.starts_with(b"INVOCATION_ID=")) {
        // SAFETY: only asks.
        let mode = unsafe { syscall!(SYS_prctl, libc::PR_GET_SECCOMP) };
        UNDER_SYSTEMD_FILTER.set(mode == Ok(libc::SECCOMP_MODE_FILTER as usize));
    }
}

/// Whether /proc was there when the program started.
pub fn had_proc() -> bool {
    HAD_PROC.get()
}

/// Whether `mincore` and `move_pages` are safe to call. systemd's usual `SystemCallFilter=` leaves
/// them out and kills the caller, whereas containers allow a call or return an error.
pub fn may_ask_residency() -> bool {
    !UNDER_SYSTEMD_FILTER.get()
}
