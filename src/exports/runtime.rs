//! What a library without `std` must supply itself.

use crate::collect::lifecycle;
use crate::os::{process, text};
use crate::report::track;

#[link(name = "c")]
unsafe extern "C" {
    safe fn cgc_shim_start();
    safe fn cgc_watch_endings();
}

extern "C" fn constructor() {
    lifecycle::configure();
    cgc_shim_start();
    if track::is_tracing() {
        cgc_watch_endings();
    }
}

extern "C" fn destructor() {
    lifecycle::finish();
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = constructor;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = destructor;

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    text::warn(format_args!("internal error: {info}"));
    process::abort()
}

extern "C" fn never_unwinds() -> ! {
    process::abort()
}

// The precompiled `core` names these although nothing here unwinds.
crate::share_with_shim!(
    rust_eh_personality = never_unwinds,
    _Unwind_Resume = never_unwinds
);
