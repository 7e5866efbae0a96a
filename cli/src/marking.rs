//! How a collection was marked, in words, and what would shorten its pause.

use cgc_abi::marking::{STOPPED, cause};

use crate::trace::printable;

/// A pause from this long on, in seconds, is worth advice.
pub const LONG_PAUSE: f64 = 0.02;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Marking {
    pub way: String,
    /// Why the program stood still for it, or for the rest of it.
    pub cause: Option<String>,
}

impl Marking {
    /// Older libraries name no way.
    pub fn new(way: &str, cause: &str) -> Option<Self> {
        (!way.is_empty()).then(|| Self {
            way: printable(way),
            cause: (!cause.is_empty()).then(|| printable(cause)),
        })
    }

    pub fn is_stopped(&self) -> bool {
        self.way == STOPPED
    }

    pub fn remedy(&self) -> Option<&'static str> {
        Some(match self.cause.as_deref()? {
            cause::NO_TRACKING | cause::NO_PAGE_MAP => {
                "With --marking snapshot (CGC_MARKING=snapshot) a forked copy is marked instead, \
                 which may double the memory meanwhile."
            }
            cause::SETTING => "Without that setting, a large heap is marked beside the program.",
            cause::OUTRUN => "A larger CGC_GROWTH leaves the marking more time.",
            cause::NEAR_LIMIT => "A higher limit leaves room to mark beside the program.",
            _ => return None,
        })
    }
}

impl std::fmt::Display for Marking {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let way = &self.way;
        match &self.cause {
            None => write!(out, "{way}"),
            Some(cause) if self.is_stopped() => write!(out, "{way}, since {cause}"),
            Some(cause) => write!(out, "{way}, but the program had to wait, since {cause}"),
        }
    }
}
