//! The library's constructor and destructor, and the hooks for binding symbols.

use crate::base::relaxed::Flag;
use crate::malloc::lifecycle;
use crate::os::thread;
use crate::profile;
use crate::stats::warning;

#[link(name = "c")]
unsafe extern "C" {
    safe fn cgc_register_fork_handlers();
    safe fn cgc_redirect_hidden_symbols() -> bool;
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

/// A later `dlsym` must not need a system call.
extern "C" fn note_sandbox() {
    cgc_redirect_hidden_symbols();
    lifecycle::note_sandbox();
}

share_with_shim! {
    cgc_note_sandbox = note_sandbox,
    cgc_warn_of_shallow_binding = warn_of_shallow_binding,
    cgc_expect_unannounced_threads = thread::expect_unannounced,
}
