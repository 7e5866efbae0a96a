//! Joins `profile` to allocation and collection: the markings that it asks for, and the
//! last one, as the process ends.

use crate::base::{Address, Extent, KIB, WORD};
use crate::collect::{Reason, collect};
use crate::heap::Object;
use crate::os::signal::{self, Blocked};
use crate::os::{confinement, fork, gate, memory, process, tls};
use crate::profile::{self, PageSource, life};
use crate::roots::declared::{self, Role};
use crate::syscall;
use crate::unwind::{self, Frame};

/// Marks a stretch in which this thread may hold our locks, so that a signal handler on top of it
/// does not start a last marking and wait for them.
pub struct Busy;

impl Busy {
    #[inline(always)]
    pub fn if_tracking() -> Option<Self> {
        profile::is_on().then(|| {
            tls::BUSY.set(tls::BUSY.get() + 1);
            Self
        })
    }
}

impl Drop for Busy {
    #[inline(always)]
    fn drop(&mut self) {
        tls::BUSY.set(tls::BUSY.get() - 1);
        if tls::PUT_OFF_SIGNAL.get() != 0 && tls::BUSY.get() == 0 {
            raise_again();
        }
    }
}

#[cold]
fn raise_again() {
    let signal = tls::PUT_OFF_SIGNAL.get();
    tls::PUT_OFF_SIGNAL.set(0);
    // SAFETY: the program was sent this signal a moment ago.
    let _ = unsafe { syscall!(SYS_tgkill, process::id(), process::thread_id(), signal) };
}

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

pub extern "C" fn is_tracing() -> bool {
    profile::is_tracing()
}

pub extern "C" fn note_pages(old: Extent, new: Extent, source: PageSource) {
    note_growth(|| profile::remapped(old, new, source));
}

/// `handle` points at the new thread's `pthread_t`, in memory that the thread may have freed by now.
pub extern "C" fn note_thread(handle: Address) {
    note_growth(|| {
        let mut block = [0; WORD];
        if memory::copy(handle, &mut block) == Ok(WORD) && block != [0; WORD] {
            profile::thread_created(Address(usize::from_ne_bytes(block)));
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
    if !gate::is_closed() && !signal::is_short_of_stack(STACK_BYTES) {
        let _blocked = Blocked::all_but_stop();
        let _busy = Busy::if_tracking();
        note();
    }
}

fn mark_if(is_due: bool) {
    // Any deeper, this is a signal handler, and what it interrupted may hold a lock.
    if is_due && profile::is_tracing() && tls::BUSY.get() == 1 {
        profile::timed(|| _ = collect(Reason::Report));
    }
}

fn may_mark() -> bool {
    profile::is_tracing() && tls::BUSY.get() == 0 && fork::owns_memory()
}

/// Before `_exit`, `exec` and their kin, some of which may fail.
pub extern "C" fn before_exit() {
    if may_mark() {
        let _busy = Busy::if_tracking();
        clear_stack_below();
        profile::finish(false, || collect(Reason::Report));
    }
    note_end();
}

pub extern "C" fn after_failed_exit() {
    if profile::is_tracing() {
        life::go_on();
    }
}

fn note_end() {
    if profile::is_tracing() {
        life::end();
    }
}

/// Tells whether the signal may take effect. If not, it is raised again once it may.
pub extern "C" fn before_fatal_signal(signal: i32) -> bool {
    if tls::BUSY.get() > 0 && tls::PUT_OFF_SIGNAL.get() == 0 {
        tls::PUT_OFF_SIGNAL.set(signal as usize);
        return false;
    }
    if signal == libc::SIGABRT {
        life::note_abort();
    }
    before_exit();
    true
}

/// Called from within `exit`, whose frames lie where the program's were, with gaps that still
/// hold its last pointers. They would hide the last blocks that it leaked.
pub fn at_exit() {
    if may_mark() {
        let _busy = Busy::if_tracking();
        profile::reclaim_nothing();
        let stale = frames_of_exit(Frame::current())
            .filter(|&it| declared::declare(it, Role::Excluded).is_ok());
        profile::finish(true, || collect(Reason::Report));
        stale.map(declared::forget);
    }
    note_end();
}

/// From well below `here` up to where `exit`'s helper has saved the program's registers.
#[inline(always)]
fn frames_of_exit(here: Frame) -> Option<Extent> {
    const EXIT_BYTES: usize = 64;
    const SAVED_BYTES: usize = 7 * WORD;
    const COLLECTOR_FRAMES: usize = KIB;
    let exit = Extent::new(Address(libc::exit as *const () as usize), EXIT_BYTES);
    let mut top = None;
    // Only glibc's frames and ours lie on the way, and their tables can be trusted.
    let mut frames_left = 12;
    unwind::walk(here, here.sp..usize::MAX, |frame| {
        top = exit
            .contains(Address(frame.pc))
            .then_some(Address(frame.sp) - SAVED_BYTES);
        frames_left -= 1;
        top.is_none() && frames_left > 0
    });
    Some(Extent::between(Address(here.sp) - COLLECTOR_FRAMES, top?))
}

/// The collector's first frames go here, and are scanned.
#[inline(never)]
fn clear_stack_below() {
    core::hint::black_box(&mut [0_u8; KIB]);
}
