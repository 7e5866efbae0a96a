//! `cgc leaks` reports the blocks that became unreachable without being freed, by where they
//! were allocated.

mod files;
mod flamegraph;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::launch::{Settings, Target};
use crate::trace::format::Mode;
use crate::trace::{Ending, Findings, Site, Symbols, Tally, Trace, counted};
use crate::units;
use files::Files;

/// How much a report shows while the program is still running.
const INTERIM_SITES: usize = 3;
const INTERIM_FRAMES: usize = 4;

const EXAMPLES: &str = "\
Examples:
  cgc leaks -- ./server                               Sample, at nearly full speed
  cgc leaks --exact --error-exitcode 1 -- ./tests     Fail a build on any leak
  cgc leaks --json leaks.json --flamegraph leaks.svg -- ./server
  cgc leaks --reclaim --interval 5min -- ./server     Watch a service and keep it bounded

Exit status:
  The program's own, or 128 plus its fatal signal; N if --error-exitcode is given and it leaked;
  126 if it is refused, 127 if it is not found, 2 on any other error.";

/// Find where a program leaks
///
/// Runs the program and reports on standard error, while it runs and when it ends, the blocks
/// that it can no longer reach and never freed, grouped by allocation stack and largest first.
/// Threads, child processes and daemons are included. The program needs no frame pointers or symbols;
/// with debug information, frames have files and lines.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Count every block instead of estimating from a sample
    #[arg(long)]
    exact: bool,

    #[command(flatten)]
    files: Files,

    /// Exit with N if anything leaked
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    error_exitcode: Option<u8>,

    /// Print this many sites; the files always have all
    #[arg(long, value_name = "COUNT", default_value_t = 20)]
    top: usize,

    /// Report new leaks and rewrite the files this often; 0 for only at the end
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = interval)]
    interval: Duration,

    /// Also reclaim leaked blocks, as cgc run does
    #[arg(long)]
    reclaim: bool,

    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    settings: Settings,
}

/// A bare number is seconds.
fn interval(text: &str) -> Result<Duration> {
    match text.parse() {
        Ok(seconds) => Ok(Duration::try_from_secs_f64(seconds)?),
        Err(_) => Ok(humantime::parse_duration(text)?),
    }
}

/// The leaks known at one moment.
struct Report {
    command: Vec<String>,
    findings: Findings,
    total: Tally,
    sites: Vec<Site>,
    is_final: bool,
}

pub fn main(args: Args) -> Result<ExitCode> {
    args.files.check()?;
    let mode = if args.exact {
        Mode::Exact
    } else {
        Mode::Sample
    };
    let mut trace = Trace::start(&args.target, &args.settings, mode, args.reclaim)?;
    let mut symbols = Symbols::default();
    let started = Instant::now();
    let mut reported = Tally::default();
    let ending = loop {
        if let Some(ending) = trace.wait(Some(args.interval).filter(|time| !time.is_zero()))? {
            break ending;
        }
        // Whatever fails here fails again at the end; the program must not be left alone.
        let Ok(findings) = trace.findings() else {
            continue;
        };
        let report = Report::new(&args, findings, &mut symbols, false);
        let _ = args.files.write(&report);
        if std::mem::replace(&mut reported, report.total) != report.total {
            let _ = io::stderr().write_all(report.interim_text(started, args.top).as_bytes());
        }
    };

    let report = Report::new(&args, trace.finish()?, &mut symbols, true);
    // A closed standard error must not cost the files or the exit status.
    let _ = io::stderr().write_all(report.final_text(&ending, args.top).as_bytes());
    args.files.write(&report)?;
    let for_leaks = args.error_exitcode.filter(|_| report.total.blocks > 0);
    Ok(for_leaks.map_or(ending.exit_code(), ExitCode::from))
}

impl Report {
    fn new(args: &Args, findings: Findings, symbols: &mut Symbols, is_final: bool) -> Self {
        let sites = Site::rank(&findings.sites, |site| site.lost, symbols);
        let words = args.target.words.iter();
        Self {
            command: words.map(|word| word.to_string_lossy().into()).collect(),
            total: sites.iter().map(|site| site.tally).sum(),
            findings,
            sites,
            is_final,
        }
    }

    fn headline(&self) -> String {
        let sites = counted(self.sites.len() as u64, "site");
        match (self.total.blocks, self.findings.is_estimate) {
            (0, _) if self.findings.markings == 0 && !self.findings.gaps().is_empty() => {
                "no marking was completed, so nothing is known".into()
            }
            (0, false) => "no leaks".into(),
            (0, true) => "no leaks among the sampled blocks".into(),
            (_, false) => format!("{} leaked from {sites}", self.total),
            (_, true) => format!("about {} leaked from {sites}", self.total),
        }
    }

    fn interim_text(&self, started: Instant, top: usize) -> String {
        let elapsed = units::duration(started.elapsed().as_secs_f64());
        let sites = Site::list(&self.sites, top.min(INTERIM_SITES), INTERIM_FRAMES);
        format!("cgc leaks: after {elapsed}, {}\n{sites}\n", self.headline())
    }

    fn final_text(&self, ending: &Ending, top: usize) -> String {
        let mut notes = self.findings.gaps();
        notes.extend(ending.describe_survivors());
        let escapes = self.findings.notes.escapes();
        notes.extend(escapes.map(|(escape, _)| escape.describe_escape()));
        if self.findings.is_estimate {
            notes.push(
                "Estimated from a sample, which can miss small leaks; --exact counts every block."
                    .into(),
            );
        }
        let hidden: Tally = self.findings.sites.iter().map(|site| site.hidden).sum();
        if hidden.blocks > 0 {
            notes.push(format!(
                "The program hides pointers: it freed {hidden} that looked leaked, so some of \
                 the rest may be in use. `cgc check` says where."
            ));
        }
        let mut text = format!("cgc leaks: {}\n", self.headline());
        text += &Site::list(&self.sites, top, usize::MAX);
        if !notes.is_empty() {
            text += &format!("\n{}\n", notes.join("\n"));
        }
        text
    }
}
