//! `cgc report` answers "is it working?" from a statistics log, in one pass and bounded memory.

mod charts;
mod summary;
mod timeline;
mod wording;

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use crate::html::Page;
use crate::stats_log::Reader;
use summary::Summary;

const EXAMPLES: &str = "\
Examples:
  cgc run --stats gc.jsonl -- ./server &
  cgc report gc.jsonl
  cgc report gc.jsonl --pid 4242 --html gc.html
  zcat gc.jsonl.1.gz | cgc report -";

/// Summarize a statistics log
///
/// Reads the file that `cgc run --stats` or CGC_STATS names, also while it is being written, and
/// prints how often the collector ran, what it reclaimed and how long the program was paused.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The log, or - for standard input
    stats_file: PathBuf,

    /// Also plot heap, live and reclaimed bytes and pauses on a self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Report on this process alone
    #[arg(long)]
    pid: Option<u32>,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let (path, name) = match args.stats_file.to_string_lossy().as_ref() {
        "-" => (Path::new("/dev/stdin"), "standard input".to_owned()),
        name => (args.stats_file.as_path(), name.to_owned()),
    };
    ensure!(
        !path.is_dir(),
        "{name} is a directory, not a statistics log"
    );
    let overwrites_log = args
        .html
        .as_ref()
        .is_some_and(|html| is_same_file(html, path));
    ensure!(!overwrites_log, "--html would overwrite the log");

    let mut reader = Reader::open(&args.stats_file)?;
    let mut summary = Summary::new();
    for record in &mut reader {
        let record = record.with_context(|| name.clone())?;
        if args.pid.is_none_or(|pid| pid == record.pid) {
            summary.add(&record);
        }
    }
    summary.finish();
    if let Some(pid) = args.pid {
        ensure!(
            summary.process_count > 0,
            "{name} has no record of pid {pid}"
        );
    }

    let notes = wording::notes(&summary, reader.cut_lines(), reader.unknown_events());
    if let Some(html) = &args.html {
        page(&name, &summary, &notes)?.write(html)?;
    }
    io::stdout().write_all(text(&summary, &notes).as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(a).is_some_and(|a| Some(a) == identity(b))
}

fn text(summary: &Summary, notes: &[String]) -> String {
    let fact_line = |fact: &Vec<String>| format!("{:15}{}\n", fact[0], fact[1]);
    let facts: String = wording::facts(summary).iter().map(fact_line).collect();

    let mut rows = wording::process_rows(summary);
    if !rows.is_empty() {
        rows.insert(0, wording::PROCESS_COLUMNS.map(String::from).into());
    }
    let table_line = |row: &Vec<String>| {
        let figures: String = row[1..].iter().map(|cell| format!("{cell:>14}")).collect();
        format!("{:8}{figures}\n", row[0])
    };
    let table = rows.iter().map(table_line).collect();

    let notes = notes.iter().map(|note| format!("{note}\n")).collect();
    let mut blocks = vec![facts, table, notes];
    blocks.retain(|block| !block.is_empty());
    blocks.join("\n")
}

fn page(name: &str, summary: &Summary, notes: &[String]) -> Result<Page> {
    let mut page = Page::new(&format!("cgc report: {name}"));
    page.table(&[], &wording::facts(summary));
    for note in notes {
        page.paragraph(note);
    }
    let rows = wording::process_rows(summary);
    if !rows.is_empty() {
        page.heading("Processes");
        page.table(&wording::PROCESS_COLUMNS, &rows);
    }
    for chart in charts::charts(summary) {
        page.chart(&chart)?;
    }
    if summary
        .largest
        .iter()
        .any(|process| process.timeline.is_thinned())
    {
        page.paragraph(
            "Where records are too many to plot, a point is the largest of its neighbours.",
        );
    }
    Ok(page)
}
