//! `cgc leaks` accounts for a program's growth: the blocks that it lost, and what it holds ever more of.

mod at_exit;
mod balance;
mod baseline;
mod curve;
mod descriptors;
mod details;
mod files;
mod flamegraph;
mod gate;
mod growth;
mod lists;
mod page;
mod pprof;
mod report;
mod source;
mod suppressions;
mod text;
mod trend;
mod trust;
mod verdict;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use cgc_abi::ledger::Mode;

use crate::trace::DebugDirs;
use files::Files;
use report::Report;
use source::Source;

const EXAMPLES: &str = "\
Examples:
  cgc leaks -- ./server                               Sample, at nearly full speed
  cgc leaks --exact --error-exitcode 1 -- ./tests     Fail a build on any leak
  cgc leaks --exact --baseline main.json -- ./tests   Fail it only on new or grown leaks
  cgc leaks --json leaks.json --html leaks.html -- ./server
  cgc leaks --reclaim --interval 5min -- ./server     Watch a service and keep it bounded
  cgc leaks --pid $(pidof server) --for 10m           Sample a service that is already running
  cgc leaks --unit server --for 10m                   The same with all its workers

Exit status:
  The program's own, or 128 plus its fatal signal, or 0 with --pid; N if --error-exitcode is given
  and it leaked, and then 3 if the run could not tell; --baseline makes N 1 by default. 126 if it
  is refused, 127 if it is not found, 2 on any other error.";

/// Explain why a program grows
///
/// Runs the program and reports on standard error, while it runs and when it ends, how much it grew
/// and whether cgc can help. Blocks that it can no longer reach are listed by allocation stack. So
/// is memory that keeps growing, with what holds it: reachable blocks, mappings and unjoined threads.
/// Threads, child processes and daemons are included. The program needs no frame pointers or symbols;
/// with debug information, frames have files and lines. Each marking stops the program for all of its
/// length, also in a service that otherwise marks beside it.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Count every block instead of estimating from a sample
    #[arg(long)]
    exact: bool,

    #[command(flatten)]
    files: Files,

    #[command(flatten)]
    gate: gate::Args,

    /// Print this many sites in each list; the files always have all
    #[arg(long, value_name = "COUNT", default_value_t = 20)]
    top: usize,

    /// Report new leaks and rewrite the files this often; 0 for only at the end
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = interval)]
    interval: Duration,

    #[command(flatten)]
    debug_dirs: DebugDirs,

    #[command(flatten)]
    source: source::Subject,
}

/// A bare number is seconds.
fn interval(text: &str) -> Result<Duration> {
    match text.parse() {
        Ok(seconds) => Ok(Duration::try_from_secs_f64(seconds)?),
        Err(_) => Ok(humantime::parse_duration(text)?),
    }
}

pub fn main(args: Args) -> Result<ExitCode> {
    let gate = args.gate.load()?;
    args.files.check(args.gate.inputs())?;
    let mode = if args.exact {
        Mode::Exact
    } else {
        Mode::Sample
    };
    let (mut trace, command) = Source::open(&args.source, mode)?;
    let mut symbols = trace.symbols().searching(&args.debug_dirs);
    let started = Instant::now();
    let mut reported = Default::default();
    let ending = loop {
        if let Some(ending) = trace.wait(Some(args.interval).filter(|time| !time.is_zero()))? {
            break ending;
        }
        // Whatever fails here fails again at the end; the program must not be left alone.
        let Ok(findings) = trace.findings() else {
            continue;
        };
        let report = Report::new(&command, findings, &mut symbols, &gate, None);
        let _ = args.files.write(&report);
        let totals = (report.total, report.growing_bytes(|_| true));
        if std::mem::replace(&mut reported, totals) != totals {
            let _ =
                io::stderr().write_all(report.interim_text(started.elapsed(), args.top).as_bytes());
        }
    };

    let report = Report::new(
        &command,
        trace.finish()?,
        &mut symbols,
        &gate,
        Some(&ending),
    );
    // A closed standard error must not cost the files or the exit status.
    let _ = io::stderr().write_all(report.final_text(&ending, args.top).as_bytes());
    args.files.write(&report)?;
    Ok(gate.exit_code(&report, &ending))
}
