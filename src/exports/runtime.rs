//! The library's constructor and destructor, and the hooks for binding symbols.

use crate::base::relaxed::Flag;
use crate::os::thread;
use crate::process::{exit, seccomp, start};
use crate::stats::warning;
use crate::{config, malloc, profile};

#[link(name = "c")]
unsafe extern "C" {
    safe fn cgc_register_fork_handlers();
    safe fn cgc_redirect_hidden_symbols() -> bool;
    safe fn cgc_watch_exits();
    safe fn cgc_keep_stderr_at_exit();
}

extern "C" fn constructor() {
    start::configure();
    config::remove_if_privileged();
    cgc_register_fork_handlers();
    if profile::is_profiling() {
        cgc_watch_exits();
    }
    if config::get().stats == config::Stats::Summary {
        cgc_keep_stderr_at_exit();
    }
}

extern "C" fn destructor() {
    exit::at_exit();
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
        format_args!(
            "ignored RTLD_DEEPBIND, because libc's symbol table cannot be made writable; if a plugin misbehaves, lift the rule that forbids that"
        ),
    );
}

/// A later `dlsym` must not need a system call.
extern "C" fn before_filter(program: *const libc::sock_fprog, is_likely: bool) -> bool {
    cgc_redirect_hidden_symbols();
    if program.is_null() {
        malloc::lay_in_room();
    }
    seccomp::before_filter(program, is_likely)
}

share_with_shim! {
    cgc_before_filter = before_filter,
    cgc_warn_of_shallow_binding = warn_of_shallow_binding,
    cgc_expect_unannounced_threads = thread::expect_unannounced,
}
