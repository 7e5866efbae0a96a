//! `cgc status` shows what the library has done in running processes, without disturbing them.

mod export;
mod text;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

use crate::attach::{Choice, Service};

const EXAMPLES: &str = "\
Examples:
  cgc status $(pidof server)
  cgc status --children 1234                  A master and its workers
  cgc status --json 1234 | jq .heap_bytes
  cgc status --prometheus --unit server > server.prom

Exit status:
  0, or 2 if a process cannot be read, or one that is named has no library.";

/// Show the collector's settings and counters in running processes
///
/// Only reads the memory of a process, so that may be idle, stopped or sandboxed. It takes the
/// right to debug the process. Several processes get a row each, and totals.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    choice: Choice,

    /// Print a line of JSON for each process, with the field names of the statistics log
    #[arg(long)]
    json: bool,

    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let mut service = Service::find(&args.choice)?;
    let survey = service.survey(|process| process.status())?;
    let answers = survey.answers.iter();
    let text: String = if args.json {
        answers.map(|it| export::json_line(&it.0, &it.1)).collect()
    } else if args.prometheus {
        export::metrics(&survey.answers, service.unit_name())?
    } else if service.is_single {
        answers.map(|it| text::summary(&it.0, &it.1)).collect()
    } else {
        text::table(&survey)
    };
    io::stdout().write_all(text.as_bytes())?;
    if args.json || args.prometheus {
        survey.mention_plain();
    }
    Ok(service.conclude(&survey))
}
