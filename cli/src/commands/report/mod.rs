//! `cgc report` answers "is it working?" from statistics logs, in one pass and bounded memory.

mod charts;
mod pauses;
mod present;
mod process;
mod rise;
mod summary;
mod timeline;
mod verdict;
mod wording;

use std::fs;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};

use crate::html::Page;
use crate::stats_log::{Logs, name_of};
use summary::Summary;

const EXAMPLES: &str = "\
Examples:
  cgc run --stats gc.jsonl -- ./server &
  cgc report gc.jsonl
  cgc report gc.jsonl --pid 4242 --html gc.html
  cgc report /var/log/app/gc.jsonl*        With the rotated and compressed logs
  journalctl -u app | cgc report";

/// Summarize a statistics log
///
/// Reads the file that `cgc run --stats` or CGC_STATS names, also while it is being written, and
/// says whether the leak is bounded, how often the collector ran, what it reclaimed and how long
/// the program was paused. Logs may be compressed by gzip, xz, bzip2 or zstd. Records may have a
/// logger's prefix, and other lines between them. A process that still runs on this machine is also
/// judged by its memory now.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The logs, in any order; - or none is standard input
    #[arg(value_name = "STATS_FILE")]
    stats_files: Vec<PathBuf>,

    /// Also plot resident, heap, live and reclaimed bytes and pauses on a self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Report on this process alone
    #[arg(long)]
    pid: Option<u32>,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let paths = match args.stats_files.is_empty() {
        true => {
            ensure!(
                !io::stdin().is_terminal(),
                "name a statistics log, or pipe one in"
            );
            vec![PathBuf::from("-")]
        }
        false => args.stats_files,
    };
    let name = match &paths[..] {
        [path] => name_of(path),
        _ => format!("{} and {} more", name_of(&paths[0]), paths.len() - 1),
    };
    if let Some(html) = &args.html {
        let overwrites_log = paths.iter().any(|path| is_same_file(html, path));
        ensure!(!overwrites_log, "--html would overwrite the log");
    }

    let mut logs = Logs::open(&paths)?;
    let mut summary = Summary::new();
    for record in &mut logs {
        let record = record?;
        if args.pid.is_none_or(|pid| pid == record.pid) {
            summary.add(&record);
        }
    }
    for present in present::all(&paths) {
        if args.pid.is_none_or(|pid| pid == present.own_id) {
            summary.add_present(present);
        }
    }
    summary.finish();
    if let Some(pid) = args.pid {
        ensure!(
            summary.process_count > 0,
            "there is no record of pid {pid} in {name}"
        );
    }

    let notes = wording::notes(&summary, &logs);
    if let Some(html) = &args.html {
        page(&name, &summary, &notes)?.write(html)?;
    }
    io::stdout().write_all(text(&summary, &notes).as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

fn is_same_file(page: &Path, log: &Path) -> bool {
    let log = match log == Path::new("-") {
        true => Path::new("/dev/stdin"),
        false => log,
    };
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(page).is_some_and(|page| Some(page) == identity(log))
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
    let mut blocks = vec![
        wording::verdict(summary).join("\n") + "\n",
        facts,
        table,
        notes,
    ];
    blocks.retain(|block| !block.is_empty());
    blocks.join("\n")
}

fn page(name: &str, summary: &Summary, notes: &[String]) -> Result<Page> {
    let mut page = Page::new(&format!("cgc report: {name}"));
    let verdict = wording::verdict(summary);
    page.lead(&verdict[0]);
    verdict[1..].iter().for_each(|it| page.paragraph(it));
    page.table(&[], &wording::facts(summary));
    for note in notes {
        page.paragraph(note);
    }
    let rows = wording::process_rows(summary);
    if !rows.is_empty() {
        page.heading("Processes");
        page.table(&wording::PROCESS_COLUMNS, &rows);
    }
    page.charts(&charts::charts(summary))?;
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
