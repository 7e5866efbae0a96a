//! Origins: which call of `malloc` made an object, in 16 bits.
//!
//! An origin mixes the return address, the size class, and the depth of the stack, which tells apart
//! the callers of a wrapper such as `xmalloc`. A small object keeps its origin in its trailer, so
//! that takes no memory, and an overrun by a byte or two only misfiles the object.

use super::class::Class;
use crate::base::Address;
use crate::base::relaxed::{Flag, U8, Word};
use core::sync::atomic::{Ordering::SeqCst, compiler_fence};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Origin(pub u16);

// What is known of an origin. Up to `RARE_USES` it is a count of uses, and from `UNWATCHED` on the
// origin may take the fast path.
const UNSEEN: u8 = 0;
const SEEN_ONCE: u8 = 1;
const RARE_USES: u8 = 250;
/// Others leak and it does not, so its objects must be noted in `watch`.
const WATCHED: u8 = 251;
const UNWATCHED: u8 = 252;
const LEAKING: u8 = 253;

/// Seldom written, so threads share its lines without cost.
static STATUSES: [U8; Origin::COUNT] = [const { U8::new(UNSEEN) }; Origin::COUNT];
static ANY_LEAKING: Flag = Flag::new(false);

/// Return addresses, each above its origin.
static RECORDS: [Word; 1 << 14] = [const { Word::new(0) }; 1 << 14];
static RECORD_COUNT: Word = Word::new(0);

/// A large object has no class, and goes by the power of two of its size.
#[inline(always)]
fn salt(size: usize, class: Option<Class>) -> u16 {
    class.map_or_else(|| (size | 1).ilog2() as u16 * 0x3D7, Class::salt)
}

impl Origin {
    pub const COUNT: usize = 1 << u16::BITS;

    /// Only the stack pointer's place in its page counts, which is the same in every thread that
    /// takes the same path. Calls from one place at two such depths never share an origin.
    #[inline(always)]
    pub fn new(
        return_address: usize,
        stack_pointer: usize,
        size: usize,
        class: Option<Class>,
    ) -> Self {
        const SPREAD: usize = 157 << 4;
        let place = stack_pointer
            .wrapping_mul(SPREAD)
            .wrapping_add(return_address);
        Self((place as u16).wrapping_add(salt(size, class)))
    }

    /// A number below [`Self::COUNT`] that it shares with the origins that differ only in size.
    pub(super) fn family(self, size: usize, class: Option<Class>) -> u16 {
        self.0.wrapping_sub(salt(size, class))
    }

    /// # Safety
    /// `slot` must be a readable slot of `class`.
    #[inline(always)]
    pub unsafe fn of_slot(slot: Address, class: Class) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { (slot + class.usable_bytes()).load() })
    }

    /// # Safety
    /// `slot` must be of `class`, and the caller's own.
    #[inline(always)]
    pub unsafe fn store(self, slot: Address, class: Class) {
        // SAFETY: the caller's promise; slots and their sizes are even.
        unsafe { (slot + class.usable_bytes()).as_ptr::<Self>().write(self) }
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline(always)]
    fn status(self) -> &'static U8 {
        &STATUSES[self.index()]
    }

    /// Whether storing it in a new object is all that there is to do.
    #[inline(always)]
    pub fn needs_no_note(self) -> bool {
        self.status().get() >= UNWATCHED
    }

    /// Whether it has been used twice.
    #[inline(always)]
    pub fn is_familiar(self) -> bool {
        self.status().get() > SEEN_ONCE
    }

    #[inline(always)]
    pub fn is_leaking(self) -> bool {
        self.status().get() == LEAKING
    }

    /// True for the first use.
    pub fn note_use(self) -> bool {
        let status = self.status().get();
        if status <= SEEN_ONCE {
            self.status().set(status + 1);
        }
        status == UNSEEN
    }

    /// Counts a later use, and tells whether there have been only few. Threads may miss each other's.
    #[inline]
    pub fn count_use(self) -> bool {
        let status = self.status().get();
        if status == RARE_USES {
            self.status().replace_if(status, UNWATCHED);
            // In this order it does not matter where a collection comes between.
            compiler_fence(SeqCst);
            if ANY_LEAKING.get() {
                self.status().replace_if(UNWATCHED, WATCHED);
            }
        } else if (SEEN_ONCE + 1..RARE_USES).contains(&status) {
            self.status().replace_if(status, status + 1);
        }
        status <= RARE_USES
    }

    pub fn record_call(self, return_address: Address) {
        if let Some(record) = RECORDS.get(RECORD_COUNT.add(1)) {
            record.set(return_address.0 << u16::BITS | self.index());
        }
    }

    /// The return address of the first call that had this origin, unless the record was full by then.
    pub fn first_call(self) -> Option<Address> {
        let mut records = RECORDS.iter().take(RECORD_COUNT.get()).map(Word::get);
        let record = records.find(|&record| record as u16 == self.0)?;
        Some(Address(record >> u16::BITS))
    }

    /// From now on its garbage is reclaimed unseen.
    pub fn note_leaking(self) {
        if !ANY_LEAKING.replace(true) {
            let unwatched = STATUSES.iter().filter(|it| it.get() == UNWATCHED);
            unwatched.for_each(|status| status.set(WATCHED));
        }
        self.status().set(LEAKING);
    }
}

pub(super) fn any_is_leaking() -> bool {
    ANY_LEAKING.get()
}
