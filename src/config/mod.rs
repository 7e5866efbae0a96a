//! The `CGC_*` settings, read from the environment once.

mod nearest;
mod parse;
mod settings;
#[cfg(test)]
mod tests;

pub use cgc_abi::settings::MAX_MARKERS;
pub use settings::{Collector, FreeMode, Pointers, Settings, Stats};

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

#[inline]
pub fn get() -> &'static Settings<'static> {
    LOADED.get().unwrap_or(&Settings::DEFAULT)
}
