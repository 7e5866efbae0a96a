//! The `CGC_*` settings, read from the environment once.

mod nearest;
mod parse;
mod settings;
#[cfg(test)]
mod tests;

pub use cgc_abi::settings::MAX_MARKERS;
pub use settings::{Collector, FreeMode, MarkingMode, Pointers, Settings, Stats};

use crate::os::process;
use core::fmt;
use spin::Once;

static LOADED: Once<Settings> = Once::new();

/// Reads the environment, and passes anything in it that is not understood to `complain`.
pub fn load(complain: fn(fmt::Arguments)) {
    if !process::is_privileged() {
        LOADED.call_once(|| parse::settings(process::environment(), complain));
    }
}

/// A privileged program ignores the settings, but one that it runs after `setuid` would obey them.
/// So they leave its environment, as glibc's own do. Only for the constructor: `malloc` may be called
/// from within `setenv`.
pub fn remove_if_privileged() {
    if process::is_privileged() {
        // SAFETY: the program has not begun to use its environment.
        unsafe { process::remove_variables(b"CGC_") };
    }
}

#[inline]
pub fn get() -> &'static Settings<'static> {
    LOADED.get().unwrap_or(&Settings::DEFAULT)
}
