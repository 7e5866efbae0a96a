//! What a library without `std` must supply itself.

use crate::os::process;
use crate::stats::warning;

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    warning::warn(format_args!("internal error: {info}; please report this"));
    process::abort()
}

extern "C" fn never_unwinds() -> ! {
    process::abort()
}

// The precompiled `core` names these although nothing here unwinds.
share_with_shim!(
    rust_eh_personality = never_unwinds,
    _Unwind_Resume = never_unwinds
);
