//! Keeping a fatal signal's last marking away from the locks that its own thread holds.

use crate::os::{process, tls};
use crate::{profile, syscall};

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
