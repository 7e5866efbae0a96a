//! `cgc collect` makes a running process collect now.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

use crate::attach::{Figure, Process, Request};
use crate::units;

const EXAMPLES: &str = "\
Examples:
  cgc collect $(pidof server)

Exit status:
  0 if the process collected; 2 if it could not, with the cause.";

/// Make a running process collect now
///
/// The collection is an ordinary one: it spares rare garbage, in case its pointers are hidden.
/// Freed pages go back to the system at once. It takes the right to debug the process.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The process, which must have the library
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    pid: i32,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let process = Process::open(args.pid)?;
    let answer = process.ask(Request::Collect)?;
    let status = &answer.status;
    let text = format!(
        "{process}: reclaimed {} in a pause of {}\n  \
         heap    {}, from {}\n  \
         live    {}\n  \
         spared  {}\n",
        units::bytes(answer.reclaimed_bytes),
        units::duration(answer.pause.as_secs_f64()),
        units::bytes(status.get(Figure::Heap)),
        units::bytes(answer.heap_bytes_before),
        units::bytes(status.get(Figure::Live)),
        units::bytes(status.get(Figure::Spared)),
    );
    io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}
