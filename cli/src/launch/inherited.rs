//! What Rust's runtime changes before `main` and a launched program must not see: it ignores
//! `SIGPIPE`, resets that to the default in children, and opens /dev/null on closed standard
//! streams. A constructor notes how things stood before.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;
use std::{mem, ptr};

struct AtStart {
    sigpipe: libc::sighandler_t,
    closed_streams: Vec<libc::c_int>,
}

static AT_START: OnceLock<AtStart> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = note;

extern "C" fn note() {
    // SAFETY: all zeros is a valid sigaction, and without a new action the call only reads.
    let sigpipe = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(libc::SIGPIPE, ptr::null(), &mut action);
        action.sa_sigaction
    };
    // SAFETY: F_GETFD only reads, and accepts any number.
    let is_closed = |&stream: &libc::c_int| unsafe { libc::fcntl(stream, libc::F_GETFD) } == -1;
    let closed_streams = (0..=2).filter(is_closed).collect();
    AT_START.get_or_init(|| AtStart {
        sigpipe,
        closed_streams,
    });
}

fn at_start() -> &'static AtStart {
    AT_START.get().expect("constructors run before main")
}

/// Has the program ignore `SIGPIPE` if our parent meant it to, as systemd does.
pub fn keep_sigpipe(command: &mut Command) {
    let disposition = at_start().sigpipe;
    // SAFETY: `signal` is async-signal-safe, and after exec a disposition is SIG_DFL or SIG_IGN.
    unsafe {
        command.pre_exec(move || {
            libc::signal(libc::SIGPIPE, disposition);
            Ok(())
        })
    };
}

/// Lets the standard streams that we were started without close at the next exec.
pub fn keep_streams_closed() {
    for &stream in &at_start().closed_streams {
        // SAFETY: the descriptor is the runtime's /dev/null, and stays open in this process.
        unsafe { libc::fcntl(stream, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}
