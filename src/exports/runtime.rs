//! The library's constructor and destructor.

use crate::malloc::lifecycle;
use crate::profile;

#[link(name = "c")]
unsafe extern "C" {
    safe fn cgc_shim_start();
    safe fn cgc_watch_exits();
}

extern "C" fn constructor() {
    lifecycle::configure();
    cgc_shim_start();
    if profile::is_tracing() {
        cgc_watch_exits();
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
