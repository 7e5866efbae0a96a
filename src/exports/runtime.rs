//! The library's constructor and destructor, and what it says of the loader.

use crate::base::relaxed::Flag;
use crate::malloc::lifecycle;
use crate::profile;
use crate::stats::warning;

#[link(name = "c")]
unsafe extern "C" {
    safe fn cgc_register_fork_handlers();
    safe fn cgc_watch_exits();
}

extern "C" fn constructor() {
    lifecycle::configure();
    cgc_register_fork_handlers();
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

extern "C" fn warn_of_shallow_binding() {
    static WARNED: Flag = Flag::new(false);
    warning::warn_once(
        &WARNED,
        format_args!("ignored RTLD_DEEPBIND, because libc's symbol table cannot be made writable"),
    );
}

share_with_shim!(cgc_warn_of_shallow_binding = warn_of_shallow_binding);
