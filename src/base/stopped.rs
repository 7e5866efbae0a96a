//! The proof that the world is stopped.

/// While one exists, no other thread of the program runs, and this thread takes no signal.
pub struct Stopped(());

impl Stopped {
    /// # Safety
    /// That must be so, for all that the proof is shown to, until it is dropped.
    pub unsafe fn assume() -> Self {
        Self(())
    }
}
