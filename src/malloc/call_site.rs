//! Where the program called `malloc` from.

use crate::base::Address;
use crate::heap::class::Class;
use crate::heap::origin::Origin;

/// The stack pointer on entry to a function of the malloc family, which points at the return address.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct CallSite(Address);

impl CallSite {
    /// For an allocation that no call of the program made.
    pub fn own() -> Self {
        static NOWHERE: usize = 0;
        Self(Address::of(&raw const NOWHERE))
    }

    #[inline(always)]
    pub fn return_address(self) -> usize {
        // SAFETY: a call site points at a static, or lives no longer than the call of an export.
        unsafe { self.0.load() }
    }

    #[inline(always)]
    pub fn origin(self, size: usize, class: Option<Class>) -> Origin {
        Origin::new(self.return_address(), self.0.0, size, class)
    }

    /// As [`Self::origin`], and puts a new one on record.
    pub fn record(self, size: usize, class: Option<Class>) -> Origin {
        let origin = self.origin(size, class);
        if origin.note_use() {
            origin.record_call(Address(self.return_address()));
        }
        origin
    }
}
