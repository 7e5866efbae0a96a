//! The C interface. No logic lives here.

mod api;
mod malloc;
mod runtime;
mod shim;
