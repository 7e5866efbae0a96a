//! Precise garbage collectors.
