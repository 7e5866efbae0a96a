//! The end of the process: the profile's last marking, and the last line of the log.

use super::busy::Busy;
use crate::base::{Address, Extent, KIB, WORD};
use crate::collect::{self, collect};
use crate::os::{fork, tls};
use crate::pace::Reason;
use crate::profile::{self, life};
use crate::roots::declared::{self, Role};
use crate::unwind::{self, Frame};
use crate::{config, stats};

fn may_mark() -> bool {
    profile::is_profiling() && tls::BUSY.get() == 0 && fork::owns_memory()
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
    if profile::is_profiling() {
        life::go_on();
    }
}

fn note_end() {
    collect::snapshot::end();
    if profile::is_profiling() {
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
    if config::get().stats != config::Stats::Off {
        collect::if_idle(stats::note_exit);
    }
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
