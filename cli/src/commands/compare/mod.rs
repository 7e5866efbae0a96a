//! `cgc compare` runs the same C workloads under the precise collectors, under libcgc.so and with
//! `free` on glibc, in heaps of several sizes.
//!
//! `catalog` lists what can be run, `runner` runs it once and `sweep` decides which runs to make.
//! `overview` sums the results up, and `table`, `json` and `page` present them.

mod catalog;
mod json;
mod overview;
mod page;
mod progress;
mod runner;
mod sweep;
mod table;

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use cgc_precise::HEAP_WORDS;
use clap::builder::{PossibleValuesParser, RangedU64ValueParser, TypedValueParser};

use crate::library;
use catalog::{Collector, WORKLOADS, Workload};
use overview::Overview;
use progress::Progress;
use runner::Runner;
use sweep::{Comparison, Sweep};

const EXAMPLES: &str = "\
Examples:
  cgc compare                          Everything, in under a minute
  cgc compare --html compare.html      Also plot time and collections against heap size
  cgc compare --workload rings --collector refcount,mark-sweep,cgc-mark-sweep
  cgc compare --workload tak --collector gen-compact,gen-copy --heap-words 3000,4000 --json";

/// Compare precise and conservative collectors
///
/// Runs the same C workloads under eight precise collectors, under those of libcgc.so (cgc-*),
/// and with free on glibc, in heaps of several sizes. Checks that all results agree, and prints
/// time, collections, pauses, the smallest heap that works and the garbage that each retains:
/// first in a summary, with what being conservative cost, and then for each workload.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The workloads to run [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = one_of(&WORKLOADS))]
    workload: Vec<&'static Workload>,

    /// The collectors to compare [default: all without a colon]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = one_of(Collector::all()))]
    collector: Vec<Collector>,

    /// The heap sizes, in words of 8 bytes [default: a range that suits each workload]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = heap_size())]
    heap_words: Vec<usize>,

    /// Repeat each workload's computation N times [default: depends on the workload]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rounds: Option<u32>,

    /// Do not search for the smallest heap that works
    #[arg(long)]
    no_search: bool,

    /// Print one JSON object a line instead of tables
    #[arg(long)]
    json: bool,

    /// Also write a self-contained page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    #[command(flatten)]
    library: library::Choice,

    #[arg(long = runner::WORKER_FLAG, hide = true, num_args = 1..)]
    worker: Vec<String>,
}

pub fn main(args: Args) -> Result<ExitCode> {
    if !args.worker.is_empty() {
        return runner::work(&args.worker);
    }
    let workloads = chosen(&args.workload, &WORKLOADS);
    let collectors = chosen(&args.collector, Collector::defaults());
    let needs_library = collectors
        .iter()
        .any(|collector| collector.is_conservative());
    let runner = Runner::new(needs_library.then(|| args.library.resolve()).transpose()?)?;
    if let Some(path) = &args.html {
        // Better to learn of a bad path now than after the runs. An earlier page is kept till then.
        let file = OpenOptions::new().append(true).create(true).open(path);
        file.with_context(|| format!("cannot write {}", path.display()))?;
    }

    let mut progress = Progress::new(workloads.len() * collectors.len());
    let mut comparisons = Vec::new();
    let outcome = workloads
        .into_iter()
        .try_for_each(|workload| -> Result<()> {
            let comparison = compare(&runner, workload, &collectors, &args, &mut progress)?;
            if args.json {
                progress.suspend(|| json::print(&mut io::stdout(), &comparison))?;
            }
            comparisons.push(comparison);
            Ok(())
        });
    drop(progress);

    // The page comes first, as a reader such as `head` may leave after the summary.
    let outcome = outcome.and_then(|()| match &args.html {
        Some(path) => page::write(path, &comparisons),
        None => Ok(()),
    });
    // What was measured before a failure is still shown.
    if !args.json && !comparisons.is_empty() {
        print(&mut io::stdout(), &comparisons)?;
    }
    outcome.map(|()| ExitCode::SUCCESS)
}

fn print(out: &mut impl Write, comparisons: &[Comparison]) -> io::Result<()> {
    Overview::new(comparisons).print(out)?;
    for comparison in comparisons {
        table::print(out, comparison)?;
    }
    writeln!(out, "{}", table::KEY)
}

fn compare(
    runner: &Runner,
    workload: &'static Workload,
    collectors: &[Collector],
    args: &Args,
    progress: &mut Progress,
) -> Result<Comparison> {
    let mut sizes = chosen(&args.heap_words, workload.heap_words.iter().copied());
    sizes.sort_unstable();
    let sweep = Sweep::new(runner, workload, args.rounds.unwrap_or(workload.rounds))?;
    let series = collectors.iter().map(|&collector| {
        progress.begin(&format!("{workload} under {collector}"));
        sweep.series(collector, &sizes, !args.no_search)
    });
    let series = series.collect::<Result<_>>()?;
    Ok(sweep.finish(series))
}

/// What the user listed, without repeats, or else the defaults.
fn chosen<T: Copy + PartialEq>(listed: &[T], defaults: impl IntoIterator<Item = T>) -> Vec<T> {
    if listed.is_empty() {
        return defaults.into_iter().collect();
    }
    let is_first = |&(index, item): &(usize, &T)| !listed[..index].contains(item);
    listed
        .iter()
        .enumerate()
        .filter(is_first)
        .map(|(_, &item)| item)
        .collect()
}

/// Parses the name of one of `choices`, and offers the names to `--help` and completions.
fn one_of<T>(choices: impl IntoIterator<Item = T>) -> impl TypedValueParser<Value = T>
where
    T: ToString + Copy + Send + Sync + 'static,
{
    let choices = Vec::from_iter(choices);
    PossibleValuesParser::new(choices.iter().map(T::to_string)).map(move |name| {
        let named = choices.iter().find(|choice| choice.to_string() == name);
        *named.expect("clap accepts only the names that it was given")
    })
}

fn heap_size() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(*HEAP_WORDS.start() as u64..=*HEAP_WORDS.end() as u64)
}
