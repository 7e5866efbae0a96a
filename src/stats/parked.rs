//! A descriptor of ours at a high number. The program may close or reuse it, so each use checks it.

use crate::os::Errno;
use crate::os::file::{self, File, Identity};

pub struct Parked(Option<(File, Identity)>);

impl Parked {
    pub const NONE: Self = Self(None);

    /// Takes a copy of `descriptor`.
    pub fn hold(&mut self, descriptor: i32) -> Result<(), Errno> {
        self.release();
        let copy = file::with_spare(|| file::duplicate_high(descriptor))?;
        let identity = file::identify(copy.descriptor())?;
        self.0 = Some((copy, identity));
        Ok(())
    }

    /// Forgets, without closing it, a descriptor that now belongs to the program.
    pub fn get(&mut self) -> Option<(i32, Identity)> {
        let is_lost = |(file, identity): &mut (File, Identity)| !identity.is_at(file.descriptor());
        core::mem::forget(self.0.take_if(is_lost));
        self.0
            .as_ref()
            .map(|(file, identity)| (file.descriptor(), *identity))
    }

    pub fn release(&mut self) {
        self.get();
        self.0 = None;
    }
}
