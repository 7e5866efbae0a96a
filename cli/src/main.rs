//! The `cgc` command. `commands` holds the subcommands, and the other modules are what they share.

mod arch;
mod attach;
mod commands;
mod html;
mod launch;
mod library;
mod marking;
mod regular_file;
mod stats_log;
mod table;
mod trace;
mod units;

use std::io;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use commands::{check, collect, compare, leaks, manual, report, run, scan, status, switch};

/// The status for cgc's own errors, as for clap's usage errors. 1 is left for findings.
const FAILURE: u8 = 2;

const EXAMPLES: &str = "\
Examples:
  cgc scan $(pidof server)                 Why is it this large, and will cgc help?
  cgc check -- ./server                    Is it safe to collect this program?
  cgc run --stats gc.jsonl -- ./server     Run it with the collector
  cgc report gc.jsonl --html gc.html       Is the collector working?
  cgc leaks -- ./server                    Where is the leak?
  cgc status $(pidof server)               How is a running process doing?";

/// A garbage collector for unmodified C programs
#[derive(Parser)]
#[command(name = "cgc", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Scan(scan::Args),
    Run(run::Args),
    Check(check::Args),
    Leaks(Box<leaks::Args>),
    Status(status::Args),
    Collect(collect::Args),
    Disable(switch::DisableArgs),
    Enable(switch::EnableArgs),
    Report(report::Args),
    Compare(compare::Args),
    Completions(manual::CompletionsArgs),
    Man(manual::ManArgs),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Scan(args) => scan::main(args),
        Command::Run(args) => run::main(args),
        Command::Check(args) => check::main(args),
        Command::Leaks(args) => leaks::main(*args),
        Command::Status(args) => status::main(args),
        Command::Collect(args) => collect::main(args),
        Command::Disable(args) => switch::disable(args),
        Command::Enable(args) => switch::enable(args),
        Command::Report(args) => report::main(args),
        Command::Compare(args) => compare::main(args),
        Command::Completions(args) => manual::completions(args),
        Command::Man(args) => manual::man(args),
    };
    outcome.unwrap_or_else(|error| fail(&error))
}

fn fail(error: &anyhow::Error) -> ExitCode {
    let io_error = error.downcast_ref::<io::Error>();
    let reader_left = io_error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
    if !reader_left {
        eprintln!("cgc: {error:#}");
    }
    let refusal = error.downcast_ref::<launch::CannotRun>();
    ExitCode::from(refusal.map_or(FAILURE, launch::CannotRun::exit_status))
}
