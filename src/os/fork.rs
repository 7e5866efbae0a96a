//! Telling which process owns this memory, after a `fork` or `vfork` that ran no handler of ours.

use super::region::Region;
use super::sys::Errno;
use super::{memory, process};
use crate::arch::PAGE;
use crate::base::relaxed::{Flag, Word};

static OWNER: Word = Word::new(0);
static FORKED: Flag = Flag::new(false);
static HAS_FORKED: Flag = Flag::new(false);
static CANARY: Canary = Canary {
    page: Region::new(),
    vanishes: Flag::new(false),
};

/// A page that is wiped in the child of any kind of fork, but not after `vfork`.
struct Canary {
    page: Region,
    /// Before Linux 4.14 no page can be wiped, so it is left out of the child.
    vanishes: Flag,
}

/// Records the calling process as the owner.
pub fn claim_memory() {
    OWNER.set(process::id() as usize);
}

/// Starts to watch for forks that bypass glibc's handlers. Called once.
pub fn watch() {
    claim_memory();
    if CANARY.page.reserve(PAGE).is_ok() {
        // SAFETY: the page is ours.
        let wipes = unsafe { memory::advise(CANARY.page.extent(), libc::MADV_WIPEONFORK) };
        CANARY.vanishes.set(wipes == Err(Errno::INVALID));
        set_canary();
    }
}

fn set_canary() {
    let canary = CANARY.page.extent();
    // SAFETY: the page is ours. One that vanishes is never touched, and another is mapped.
    unsafe {
        if CANARY.vanishes.get() {
            let _ = memory::map(canary);
            let _ = memory::advise(canary, libc::MADV_DONTFORK);
        } else {
            canary.start.as_ptr::<u8>().write_volatile(1);
        }
    }
}

fn canary_is_gone() -> bool {
    let canary = CANARY.page.extent();
    if CANARY.vanishes.get() {
        return memory::check_mapped(canary) == Err(Errno::NO_MEMORY);
    }
    // SAFETY: the page is ours and mapped.
    !canary.is_empty() && unsafe { canary.start.as_ptr::<u8>().read_volatile() } == 0
}

/// Whether this process is a fork that has not run another program.
pub fn is_fork() -> bool {
    FORKED.get()
}

pub fn note_forking() {
    HAS_FORKED.set(true);
}

/// Whether private pages may still be shared with a parent or a child.
pub fn may_share_pages() -> bool {
    is_fork() || HAS_FORKED.get()
}

/// Takes over the memory if a fork has copied it since the last call.
pub fn claim_forked_memory() {
    if canary_is_gone() {
        claim_memory();
        FORKED.set(true);
        set_canary();
    }
}

/// The process whose memory this is.
pub fn owner() -> usize {
    claim_forked_memory();
    OWNER.get()
}

/// False in a child that runs in its parent's memory, as after `vfork`.
pub fn owns_memory() -> bool {
    owner() == process::id() as usize
}

pub fn parent() -> usize {
    // SAFETY: no arguments, no effect.
    unsafe { crate::syscall!(SYS_getppid) }.unwrap_or(0)
}
