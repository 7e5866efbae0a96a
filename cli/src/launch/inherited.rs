//! What Rust's runtime changes before `main` and a launched program must not see: it ignores
//! `SIGPIPE`, resets that to the default in children, and opens /dev/null on closed standard
//! streams. A constructor notes how things stood before.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{SigHandler, Signal, signal};

type Stream = Box<dyn AsFd + Send + Sync>;

struct AtStart {
    sigpipe: SigHandler,
    closed_streams: Vec<Stream>,
}

static AT_START: OnceLock<AtStart> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = note;

extern "C" fn note() {
    // SAFETY: installs no handler; the runtime is about to ignore the signal anyway.
    let sigpipe = unsafe { signal(Signal::SIGPIPE, SigHandler::SigIgn) };
    let mut closed_streams: Vec<Stream> = vec![
        Box::new(io::stdin()),
        Box::new(io::stdout()),
        Box::new(io::stderr()),
    ];
    closed_streams.retain(|stream| fcntl(stream, FcntlArg::F_GETFD).is_err());
    AT_START.get_or_init(|| AtStart {
        sigpipe: sigpipe.unwrap_or(SigHandler::SigDfl),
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
            signal(Signal::SIGPIPE, disposition)?;
            Ok(())
        })
    };
}

/// Lets the standard streams that we were started without close at the next exec.
pub fn keep_streams_closed() {
    for stream in &at_start().closed_streams {
        // Cannot fail: the descriptor is the runtime's /dev/null.
        let _ = fcntl(stream, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC));
    }
}
