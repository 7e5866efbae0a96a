//! Where the program called `malloc` from, and the record that turns an origin back into such a place.

use crate::base::Address;
use crate::base::relaxed::Word;
use crate::heap::class::Class;
use crate::heap::origin::Origin;

/// The stack pointer on entry to a function of the malloc family, which points at the return address.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct CallSite(Address);

/// Return addresses, each above its origin.
static RECORDS: [Word; 1 << 14] = [const { Word::new(0) }; 1 << 14];
static RECORD_COUNT: Word = Word::new(0);

impl CallSite {
    /// For an allocation that no call of the program made.
    pub fn own() -> Self {
        static NOWHERE: usize = 0;
        Self(Address::of(&raw const NOWHERE))
    }

    #[inline(always)]
    fn return_address(self) -> usize {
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
        if origin.note_use()
            && let Some(record) = RECORDS.get(RECORD_COUNT.add(1))
        {
            record.set(self.return_address() << u16::BITS | origin.index());
        }
        origin
    }
}

/// The return address of the first call that had this origin, unless the record was full by then.
pub fn first_with(origin: Origin) -> Option<Address> {
    let mut records = RECORDS.iter().take(RECORD_COUNT.get()).map(Word::get);
    let record = records.find(|&record| record as u16 == origin.0)?;
    Some(Address(record >> u16::BITS))
}
