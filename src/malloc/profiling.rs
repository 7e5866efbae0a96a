//! Showing `profile` what the program allocates and maps, and running the markings that it asks for.

use crate::base::{Address, Extent, KIB};
use crate::collect::collect;
use crate::heap::Object;
use crate::os::signal::{self, Blocked};
use crate::os::{confinement, memory, sandbox, tls};
use crate::pace::Reason;
use crate::process::busy::Busy;
use crate::profile::{self, PageSource};

/// Returns the block that the program is to get.
#[inline(never)]
pub fn allocated(start: Address, size: usize, is_new_code: bool) -> Address {
    let Some(mut object) = Object::allocated_at(start) else {
        return start;
    };
    mark_if(profile::allocated(&mut object, size, is_new_code));
    object.extent.start
}

#[inline(never)]
pub fn resized(start: Address, size: usize, old_room: usize) {
    let note = |object: Object| profile::resized(object, size, object.extent.len() > old_room);
    mark_if(Object::allocated_at(start).is_some_and(note));
}

#[inline(never)]
pub fn freed(object: Object) {
    mark_if(profile::freed(object));
}

pub extern "C" fn is_profiling() -> bool {
    profile::is_profiling()
}

pub extern "C" fn note_pages(old: Extent, new: Extent, source: PageSource) {
    note_growth(|| profile::remapped(old, new, source));
}

/// `handle` points at the new thread's `pthread_t`, in memory that the thread may have freed by now.
pub extern "C" fn note_thread(handle: Address) {
    note_growth(|| {
        if let Ok(Some(block @ 1..)) = memory::copy_word(handle) {
            profile::thread_created(Address(block));
        }
    });
}

/// Unlike `malloc`, `mmap` may be called by a handler on a small signal stack, and be interrupted by
/// one that forks or never returns.
#[inline(always)]
fn note_growth(note: impl FnOnce()) {
    const STACK_BYTES: usize = 32 * KIB;
    if !profile::follows_growth() {
        return;
    }
    // On glibc these calls make no other, so a filter may well forbid ours.
    confinement::look_for_unseen_filter();
    if !sandbox::is_active() && !signal::is_short_of_stack(STACK_BYTES) {
        let _blocked = Blocked::all_but_stop();
        let _busy = Busy::if_tracking();
        note();
    }
}

fn mark_if(is_due: bool) {
    // Any deeper, this is a signal handler, and what it interrupted may hold a lock.
    if is_due && profile::is_profiling() && tls::BUSY.get() == 1 {
        profile::timed(|| _ = collect(Reason::Report));
    }
}
