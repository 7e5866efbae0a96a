//! `cgc check` is a dry run. A block that was judged unreachable and that the program then uses
//! proves a pointer that the collector cannot see, and that a real run would have left dangling.

mod doubts;
mod remedy;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use cgc_abi::ledger::{KEEP_DEPTH, Mode, topic};

use crate::launch::{Settings, Target};
use crate::trace::{DebugDirs, Findings, RawSite, Site, Symbols, Tally, Trace, counted};
use doubts::Doubts;

const HIDES_POINTERS: u8 = 1;
const INCONCLUSIVE: u8 = 3;

const EXAMPLES: &str = "\
Examples:
  cgc check -- ./server --self-test             Is it safe to collect?
  cgc check --keep xor_list_add -- ./server     Is it safe with this setting?

Exit status:
  1 if the program hides pointers; otherwise 3 if the run is inconclusive, because a process
  crashed, was killed, could not be marked or ran without the library; otherwise 0.
  126 if it is refused, 127 if it is not found, 2 on any other error.";

const UNPROVEN: &str = "\
One run cannot prove a program safe. It says nothing of code that did not run or of a pointer that
was hidden only between two markings, and it notices reads only in a sample of the blocks.";

/// Test whether a program is safe to collect
///
/// Runs the program, marking often and reclaiming nothing. If it frees, writes to or reads a block
/// that was judged unreachable, it hides pointers from the collector: the report, on standard
/// error, names the allocation sites and the setting that keeps their blocks. Child processes and
/// daemons are followed. Give the program realistic work, and let it shut down cleanly.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print this many sites; the setting always covers all
    #[arg(long, value_name = "COUNT", default_value_t = 10)]
    top: usize,

    /// These programs are only helpers: the verdict stands if they escape or are killed
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    helper: Vec<String>,

    #[command(flatten)]
    debug_dirs: DebugDirs,

    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    settings: Settings,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let mut trace = Trace::start(&args.target, &args.settings, Mode::Check, false)?;
    let ending = loop {
        if let Some(ending) = trace.wait(None)? {
            break ending;
        }
    };
    let findings = trace.finish()?;
    let doubts = Doubts::of(&findings, &ending, &args.helper);

    let (code, mut paragraphs) = if findings.sites.iter().any(|site| site.hidden.blocks > 0) {
        let mut paragraphs = accusation(&findings, &args);
        paragraphs.push(doubts.grave.join("\n"));
        (HIDES_POINTERS, paragraphs)
    } else if doubts.grave.is_empty() {
        (0, all_clear(&findings))
    } else {
        (INCONCLUSIVE, inconclusive(&findings, &doubts))
    };
    if !doubts.slight.is_empty() {
        let slight = doubts.slight.join("\n");
        paragraphs.push(format!("Taken for helpers, and not judged:\n{slight}"));
    }
    if doubts.grave.is_empty() {
        paragraphs.extend(findings.gaps());
    }
    paragraphs.extend(findings.notes.on(topic::OUTSIDE_HEAP).map(|(it, size)| {
        format!(
            "Most of the memory of {}, {}, lay outside cgc's heap, as with an allocator that cgc does\n\
             not replace. A leak there is neither seen nor bounded; `cgc leaks` says whether it grows.",
            it.program,
            crate::units::bytes(size)
        )
    }));
    if !doubts::is_crash(ending.status) {
        paragraphs.extend(ending.describe_failure());
    }
    paragraphs.retain(|paragraph| !paragraph.is_empty());
    // A closed standard error must not cost the exit status.
    let _ = writeln!(io::stderr(), "cgc check: {}", paragraphs.join("\n\n"));
    Ok(ExitCode::from(code))
}

fn accusation(findings: &Findings, args: &Args) -> Vec<String> {
    let total: Tally = findings.sites.iter().map(|site| site.hidden).sum();
    let [written, read] = [topic::WRITTEN, topic::READ].map(|it| findings.notes.total(it));
    let freed = total.blocks.saturating_sub(written.saturating_add(read));
    let uses = [
        ("freed or reallocated", freed),
        ("wrote to", written),
        ("read", read),
    ];
    let uses = uses.iter().filter(|(_, blocks)| *blocks > 0);
    let uses = uses.map(|(how, blocks)| format!("{how} {}", counted(*blocks, "block")));
    let mut paragraphs = vec![format!(
        "Hides pointers.\n\
         The program hides pointers to {total} that had been judged unreachable:\nit {}.",
        Vec::from_iter(uses).join(", and ")
    )];

    let mut symbols = Symbols::default().searching(&args.debug_dirs);
    let mut list = |heading: &str, pick: fn(&RawSite) -> Tally| {
        let sites = Site::rank(&findings.sites, pick, &mut symbols);
        if !sites.is_empty() {
            let sites = Site::list(&sites, args.top, KEEP_DEPTH);
            paragraphs.push(format!("{heading}\n{}", sites.trim_end()));
        }
    };
    if findings.has_notes {
        list(
            "These need CGC_KEEP. Sparing does not protect them, so they would be reclaimed:",
            |site| site.hidden_if(site.is_unspared),
        );
        list(
            "Sparing protects these in a run like this one, but not if their origin comes to leak in bulk:",
            |site| site.hidden_if(!site.is_unspared),
        );
    } else {
        list("They would be reclaimed:", |site| site.hidden);
    }
    paragraphs.push(remedy::advise(findings, &args.settings, &mut symbols));
    paragraphs
}

impl RawSite {
    fn hidden_if(&self, condition: bool) -> Tally {
        if condition {
            self.hidden
        } else {
            Tally::default()
        }
    }
}

fn inconclusive(findings: &Findings, doubts: &Doubts) -> Vec<String> {
    let mut paragraphs = vec![
        format!("Inconclusive.\n{}", doubts.grave.join("\n")),
        format!(
            "No hidden pointer showed in {}, but that is not enough for a verdict.",
            counted(findings.markings, "marking")
        ),
    ];
    if doubts.name_a_program {
        paragraphs[1] += "\nIf a program named above is only a helper, say so with --helper NAME.";
    }
    paragraphs
}

fn all_clear(findings: &Findings) -> Vec<String> {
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
