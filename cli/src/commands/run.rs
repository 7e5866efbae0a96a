//! `cgc run` becomes the program by `exec`, so its pid, streams, signals and exit status are the
//! program's own.

use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::Result;

use crate::launch::{CannotRun, Settings, Target, inherited};

const EXAMPLES: &str = "\
Examples:
  cgc run -- ./server --port 8080                 Reclaim what the server leaks
  cgc run --stats stderr -- jq . big.json         Print a summary at exit
  cgc run --max-heap 512M --stats gc.jsonl -- ./server
  cgc run --free ignore -- ./legacy               Make use after free and double free harmless

Exit status:
  The program's own; 126 if it is refused, 127 if it is not found, 2 on any other error.";

/// Run a program with the collector
///
/// Preloads libcgc.so, keeping any other LD_PRELOAD, and replaces itself with the program.
/// Sends the private pools of Python, GLib and libstdc++ to malloc, so that leaks in them are
/// reclaimed too. Refuses what preloading cannot reach: static, set-uid, 32-bit and musl
/// programs, and those with their own malloc. For a script, that goes for its interpreter.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    settings: Settings,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let mut command = args.target.command()?;
    args.settings.apply(&mut command)?;
    inherited::keep_streams_closed();
    let error = command.exec();
    let program = command.get_program().display();
    Err(CannotRun::Refused(format!("{program} cannot be started: {error}")).into())
}
