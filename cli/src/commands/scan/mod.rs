//! `cgc scan` marks glibc's heap from outside, in a process that has no library or in its core file.
//!
//! A `target` gives the memory, `glibc` finds the chunks in it, and `heap` marks them. `findings`
//! orders those steps, and `report` puts the result into words.

mod findings;
mod glibc;
mod heap;
mod modules;
mod outside;
mod report;
mod spans;
mod stacks;
mod target;
mod window;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::trace::{DebugDirs, Symbols};
use findings::Findings;
use report::{Report, page, text};
use target::{Core, Live, Target};

const EXAMPLES: &str = "\
Examples:
  cgc scan $(pidof server)                    Why is it this large, and will cgc help?
  cgc scan --stop --html scan.html 4321       Stop a busy process for the exact answer
  cgc scan --core core.4321 --json

Exit status:
  0 if there is a report, and 2 on any error.";

/// Explain the memory of a process that was not started under cgc, or of its core file
///
/// Splits the memory into unreachable blocks, reachable blocks, room that glibc keeps free, and what
/// lies outside the heap. Blocks are grouped by size, C++ type and what they point to, under what holds
/// them. The process needs no restart and no symbols. Nothing is written into it, and each thread stops
/// only for a moment, so a busy process gets an estimate. It takes the right to debug the process.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The process; for one in a container, its ID on the host
    #[arg(required_unless_present = "core", value_parser = clap::value_parser!(i32).range(1..))]
    pid: Option<i32>,

    /// Scan this core file, from the kernel or from gcore
    #[arg(long, value_name = "FILE", conflicts_with_all = ["pid", "stop"])]
    core: Option<PathBuf>,

    /// Stop the process while it is read, for an exact answer
    #[arg(long)]
    stop: bool,

    /// Print one JSON object instead of text
    #[arg(long)]
    json: bool,

    /// Also write the report to FILE as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Show the first bytes of a block from each group, which may be secret
    #[arg(long)]
    samples: bool,

    /// Print this many holders in each list, and as many groups for each
    #[arg(long, value_name = "COUNT", default_value_t = 5)]
    top: usize,

    #[command(flatten)]
    debug_dirs: DebugDirs,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let mut target: Box<dyn Target> = match &args.core {
        Some(path) => Box::new(Core::open(path)?),
        None => Box::new(Live::open(args.pid.unwrap_or_default(), args.stop)?),
    };
    let mut symbols = Symbols::with_files(target.code_files()).searching(&args.debug_dirs);
    let findings = Findings::of(&mut *target, &mut symbols)?;
    let report = Report::new(&*target, findings, &mut symbols, args.samples);
    let output = match args.json {
        true => serde_json::to_string_pretty(&report)? + "\n",
        false => text::render(&report, args.top),
    };
    // Neither a closed pipe nor a bad path may cost the other output.
    let printed = io::stdout().write_all(output.as_bytes());
    if let Some(path) = &args.html {
        page::render(&report).write(path)?;
    }
    printed?;
    Ok(ExitCode::SUCCESS)
}
