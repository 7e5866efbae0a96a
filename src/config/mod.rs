//! The `CGC_*` settings, read from the environment once.

mod parse;
#[cfg(test)]
mod tests;

use crate::os::{process, text};
use core::sync::atomic::{AtomicPtr, Ordering};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collector {
    MarkDontSweep,
    MarkSweep,
    None,
}

impl Collector {
    pub fn name(self) -> &'static str {
        match self {
            Self::MarkDontSweep => "mark-dont-sweep",
            Self::MarkSweep => "mark-sweep",
            Self::None => "none",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pointers {
    /// At any byte offset, or aligned with a tag in the top bits.
    Any,
    Aligned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stats<'a> {
    Off,
    Summary,
    File(&'a [u8]),
}

/// Text borrows from the environment, which the program may overwrite: copy it at start-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings<'a> {
    pub collector: Collector,
    pub honor_free: bool,
    pub growth_percent: usize,
    pub max_heap: Option<usize>,
    pub stress: Option<usize>,
    pub stats: Stats<'a>,
    pub pointers: Pointers,
    pub markers: Option<usize>,
    pub keep: Option<&'a [u8]>,
    /// The path of the ledger of `cgc check` or `cgc leaks`.
    pub trace: Option<&'a [u8]>,
}

pub const MAX_MARKERS: usize = 64;

impl Settings<'_> {
    pub const DEFAULT: Self = Self {
        collector: Collector::MarkDontSweep,
        honor_free: true,
        growth_percent: 80,
        max_heap: None,
        stress: None,
        stats: Stats::Off,
        pointers: Pointers::Any,
        markers: None,
        keep: None,
        trace: None,
    };
}

static CURRENT: AtomicPtr<Settings> =
    AtomicPtr::new(core::ptr::from_ref(&Settings::DEFAULT).cast_mut());

/// Reads the environment, warning of anything in it that is not understood.
///
/// # Safety
/// Must be called only once.
pub unsafe fn load() {
    static mut LOADED: Settings = Settings::DEFAULT;
    if !process::is_privileged() {
        let settings = parse::settings(process::environment(), text::warn);
        // SAFETY: this is the only write, and nobody reads before the store below.
        unsafe { (&raw mut LOADED).write(settings) };
        CURRENT.store(&raw mut LOADED, Ordering::Release);
    }
}

#[inline]
pub fn get() -> &'static Settings<'static> {
    // SAFETY: it points at one of two statics that no longer change.
    unsafe { &*CURRENT.load(Ordering::Acquire) }
}
