//! The C interface. No logic lives here.

/// Lets the C shim call a Rust function by `name` without exporting it, as `no_mangle` would.
macro_rules! share_with_shim {
    ($($name:ident = $function:path),+ $(,)?) => {$(
        $crate::arch::symbols::hidden_alias!($name = $function);
    )+};
}

mod allocators;
mod api;
mod malloc;
cgc_linkage::without_std! { mod panic; }
mod runtime;
mod shim;
mod versions;
