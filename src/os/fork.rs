//! Telling which process owns this memory, after a `fork` or `vfork` that ran no handler of ours.

use super::region::Region;
use super::sys::PAGE;
use super::{memory, process};
use crate::base::relaxed::{Flag, Word};

static OWNER: Word = Word::new(0);
static FORKED: Flag = Flag::new(false);
/// A page that reads as zero in the child of any kind of fork, but not after `vfork`.
static CANARY: Region = Region::new();

/// Records the calling process as the owner.
pub fn claim_memory() {
    OWNER.set(process::id() as usize);
}

/// Starts to watch for forks that bypass glibc's handlers. Called once.
pub fn watch() {
    claim_memory();
    if CANARY.reserve(PAGE).is_ok() {
        let canary = CANARY.extent();
        // SAFETY: the page is ours and mapped.
        unsafe {
            let _ = memory::advise(canary, libc::MADV_WIPEONFORK);
            canary.start.as_ptr::<u8>().write_volatile(1);
        }
    }
}

/// Whether this process is a fork that has not run another program.
pub fn is_fork() -> bool {
    FORKED.get()
}

/// Takes over the memory if a fork has copied it since the last call.
pub fn claim_forked_memory() {
    let canary = CANARY.extent();
    // SAFETY: the page is ours and mapped.
    unsafe {
        if !canary.is_empty() && canary.start.as_ptr::<u8>().read_volatile() == 0 {
            canary.start.as_ptr::<u8>().write_volatile(1);
            claim_memory();
            FORKED.set(true);
        }
    }
}

/// False in a child that runs in its parent's memory, as after `vfork`.
pub fn owns_memory() -> bool {
    claim_forked_memory();
    OWNER.get() == process::id() as usize
}

pub fn parent() -> usize {
    // SAFETY: no arguments, no effect.
    unsafe { crate::syscall!(SYS_getppid) }.unwrap_or(0)
}
