//! Doing for `inspect` what the command asks.

use super::start;
use crate::base::Address;
use crate::collect::Turn;
use crate::inspect::{self, Service};
use crate::os::Errno;
use crate::pace::Reason;
use crate::profile::{self, Mode};

/// Holds the collector's lock.
struct Servant(Turn);

impl Service for Servant {
    fn try_take() -> Option<Self> {
        Turn::try_take().map(Self)
    }

    fn collect(&mut self) -> bool {
        self.0.collect(Reason::Report)
    }

    fn start_profile(&mut self, mode: Mode) -> Result<Address, Errno> {
        // A cycle beside the program would reclaim tracked blocks behind the tracker's back.
        self.0.end_cycle();
        profile::attach(mode)
    }

    fn end_profile() {
        profile::detach();
    }
}

/// Called where a collection may start.
#[inline(always)]
pub fn poll() {
    inspect::poll::<Servant>();
}

/// For a thread that the command has woken, perhaps in a program that has never allocated.
pub extern "C" fn work() {
    start::heap();
    inspect::visits::work::<Servant>();
}

pub(super) fn after_fork_in_child() {
    inspect::after_fork_in_child::<Servant>();
}
