//! Runs programs under the preloaded library.
