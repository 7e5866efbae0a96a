//! Cells that threads share, read and written with plain moves. Ordering comes from the lock
//! that guards the writers, or from the world being stopped.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{self};

macro_rules! relaxed {
    ($($name:ident($atomic:ident, $value:ty);)+) => {$(
        #[derive(Default)]
        #[repr(transparent)]
        pub struct $name(atomic::$atomic);

        impl $name {
            pub const fn new(value: $value) -> Self {
                Self(atomic::$atomic::new(value))
            }

            #[inline(always)]
            pub fn get(&self) -> $value {
                self.0.load(Relaxed)
            }

            #[inline(always)]
            pub fn set(&self, value: $value) {
                self.0.store(value, Relaxed);
            }

            /// Atomic, unlike a `get` followed by a `set`.
            #[inline(always)]
            pub fn replace(&self, value: $value) -> $value {
                self.0.swap(value, Relaxed)
            }

            /// Atomically replaces the value if it is `expected`, and tells whether it was.
            pub fn replace_if(&self, expected: $value, value: $value) -> bool {
                self.0
                    .compare_exchange(expected, value, Relaxed, Relaxed)
                    .is_ok()
            }
        }
    )+};
}

relaxed! {
    Flag(AtomicBool, bool);
    U8(AtomicU8, u8);
    U16(AtomicU16, u16);
    U32(AtomicU32, u32);
    Word(AtomicUsize, usize);
}

impl Word {
    /// Adds atomically and returns the value from before.
    #[inline(always)]
    pub fn add(&self, amount: usize) -> usize {
        self.0.fetch_add(amount, Relaxed)
    }

    #[inline(always)]
    pub fn sub(&self, amount: usize) {
        self.0.fetch_sub(amount, Relaxed);
    }

    /// Sets bits atomically and returns the value from before.
    pub fn or(&self, bits: usize) -> usize {
        self.0.fetch_or(bits, Relaxed)
    }

    /// Not atomic, so a race may lose an update.
    #[inline(always)]
    pub fn adjust(&self, change: impl FnOnce(usize) -> usize) {
        self.set(change(self.get()));
    }

    /// Raises the value to `floor`. A race may lose an update, which suits a high-water mark.
    #[inline(always)]
    pub fn raise_to(&self, floor: usize) {
        if self.get() < floor {
            self.set(floor);
        }
    }
}
