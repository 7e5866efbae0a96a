//! Naming an address of code in a warning.

use super::module::Module;
use crate::base::text::Shown;
use core::fmt;

/// Shown as its module's file and its address in that, as `addr2line` takes them.
pub struct Location(pub usize);

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Some(module) = Module::containing(self.0) else {
            return out.write_str("code outside the loaded libraries");
        };
        let address = self.0.wrapping_sub(module.bias());
        write!(out, "{}+{address:#x}", Shown(module.given_name()))
    }
}
