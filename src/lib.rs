//! cgc.
