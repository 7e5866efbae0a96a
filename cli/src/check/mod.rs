//! `cgc check` is a dry run. A block that was judged unreachable and that the program then frees
//! proves a pointer that the collector cannot see, and that a real run would have left dangling.

mod remedy;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

use crate::launch::{Settings, Target};
use crate::trace::format::{KEEP_DEPTH, Mode};
use crate::trace::{self, Findings, Site, Symbols, Tally, Trace, counted};

const HIDES_POINTERS: u8 = 1;

const EXAMPLES: &str = "\
Examples:
  cgc check -- ./server --self-test             Is it safe to collect?
  cgc check --keep xor_list_add -- ./server     Is it safe with this setting?

Exit status:
  1 if the program hides pointers, otherwise 0, whatever its own status was;
  126 if it is refused, 127 if it is not found, 2 on any other error.";

const UNPROVEN: &str = "\
One run cannot prove a program safe. It says nothing of code that did not run, of a hidden block
that is used but never freed, or of a pointer that was hidden only between two markings.";

/// Test whether a program is safe to collect
///
/// Runs the program, marking often and reclaiming nothing. If it frees or reallocates a block
/// that was judged unreachable, it hides pointers from the collector: the report, on standard
/// error, names the allocation sites and the setting that keeps their blocks. Give the program
/// realistic work, and let it shut down cleanly so that it frees what it can.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print this many sites; the setting always covers all
    #[arg(long, value_name = "COUNT", default_value_t = 10)]
    top: usize,

    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    settings: Settings,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let mut trace = Trace::start(&args.target, &args.settings, Mode::Check, false)?;
    let status = trace.wait(None)?;
    let findings = trace.finish()?;

    let mut symbols = Symbols::default();
    let hidden = Site::rank(&findings.sites, |site| site.hidden, &mut symbols);
    let mut paragraphs = match hidden.is_empty() {
        true => all_clear(&findings),
        false => vec![
            accusation(&hidden, args.top),
            remedy::advise(&findings, &args.settings, &mut symbols),
        ],
    };
    paragraphs.extend(findings.gaps());
    paragraphs.extend(status.and_then(trace::describe_failure));
    // A closed standard error must not cost the exit status.
    let _ = writeln!(io::stderr(), "cgc check: {}", paragraphs.join("\n\n"));
    Ok(ExitCode::from(if hidden.is_empty() {
        0
    } else {
        HIDES_POINTERS
    }))
}

fn accusation(sites: &[Site], top: usize) -> String {
    let total: Tally = sites.iter().map(|site| site.tally).sum();
    format!(
        "not safe to collect: the program hides pointers.\n\
         It freed or reallocated {total} that had been judged unreachable.\n{}",
        Site::list(sites, top, KEEP_DEPTH).trim_end()
    )
}

fn all_clear(findings: &Findings) -> Vec<String> {
    if findings.markings == 0 && !findings.gaps().is_empty() {
        return vec!["no marking was completed, so this run shows nothing either way.".into()];
    }
    let lost: Tally = findings.sites.iter().map(|site| site.lost).sum();
    let gain = match lost.blocks {
        0 => "Nothing would have been reclaimed: no block was leaked.".into(),
        _ => format!("{lost} would have been reclaimed; `cgc leaks` says where they come from."),
    };
    let markings = counted(findings.markings, "marking");
    vec![
        format!("no hidden pointers found in {markings}.\n{gain}"),
        UNPROVEN.into(),
    ]
}
