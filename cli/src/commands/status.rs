//! `cgc status` shows what the library has done in a running process, without disturbing it.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use prometheus::{Counter, Gauge, Opts, Registry, TextEncoder};
use serde_json::{Value, json};

use crate::attach::{Figure, Process, Status, since_1970};
use crate::trace::printable;
use crate::units;

const JSON_VERSION: u32 = 1;

/// Each figure with its name in JSON, which is that of the statistics log, its name as a metric, and
/// its meaning. The endings of the names give the unit, and `_total` makes a metric a counter.
#[rustfmt::skip]
const FIGURES: &[(Figure, &str, &str, &str)] = &[
    (Figure::Heap, "heap_bytes", "heap_bytes", "Memory that the heap holds."),
    (Figure::PeakHeap, "peak_heap_bytes", "peak_heap_bytes", "The most that the heap has held."),
    (Figure::Live, "live_bytes", "live_bytes", "Reachable memory at the last collection."),
    (Figure::Spared, "spared_bytes", "spared_bytes", "Unreachable memory that the last collection kept."),
    (Figure::Spilled, "spilled_bytes", "spilled_bytes", "The part of the heap that is in files."),
    (Figure::Reclaimed, "reclaimed_bytes", "reclaimed_bytes_total", "Unreachable memory that was reclaimed."),
    (Figure::Collections, "collections", "collections_total", "Collections that ran to their end."),
    (Figure::SkippedCollections, "skipped_collections", "skipped_collections_total", "Cycles that could not see everything."),
    (Figure::TotalPause, "total_pause_ms", "pause_seconds_total", "Time for which collections stopped the program."),
    (Figure::MaxPause, "max_pause_ms", "max_pause_seconds", "The longest pause."),
    (Figure::InvalidFrees, "invalid_frees", "invalid_frees_total", "Calls of free that were ignored."),
];

const EXAMPLES: &str = "\
Examples:
  cgc status $(pidof server)
  cgc status --json 1234 | jq .heap_bytes
  cgc status --prometheus 1234 > server.prom

Exit status:
  0, or 2 if the process cannot be read or has no library.";

/// Show the collector's settings and counters in a running process
///
/// Only reads the memory of the process, so that may be idle, stopped or sandboxed. It takes the
/// right to debug the process.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The process, which must have the library
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    pid: i32,

    /// Print one JSON object, with the field names of the statistics log
    #[arg(long)]
    json: bool,

    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let process = Process::open(args.pid)?;
    let status = process.status()?;
    let text = if args.json {
        format!("{}\n", object(&process, &status))
    } else if args.prometheus {
        metrics(&process, &status)?
    } else {
        summary(&process, &status)?
    };
    io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

/// The settings that have a value.
fn settings(status: &Status) -> impl Iterator<Item = (&String, String)> {
    (status.settings.iter()).filter_map(|(name, value)| match value {
        Value::Null => None,
        Value::String(text) => Some((name, text.clone())),
        number => Some((name, number.to_string())),
    })
}

fn summary(process: &Process, status: &Status) -> Result<String> {
    let bytes = |figure| units::bytes(status.get(figure));
    let time = |figure| units::duration(status.get(figure) as f64 / 1e9);
    let [collections, skipped] =
        [Figure::Collections, Figure::SkippedCollections].map(|it| status.get(it));
    let at_last_collection = |figure| match (collections, status.get(Figure::Live)) {
        (0, 0) => "not known before a collection".into(),
        _ => format!("{} at the last collection", bytes(figure)),
    };
    let settings = settings(status)
        .map(|(name, value)| format!("CGC_{}={}", name.to_uppercase(), printable(&value)));
    #[rustfmt::skip]
    let rows = [
        ("settings", Vec::from_iter(settings).join(" ")),
        ("heap", format!("{} now, {} at its peak", bytes(Figure::Heap), bytes(Figure::PeakHeap))),
        ("live", at_last_collection(Figure::Live)),
        ("spared", at_last_collection(Figure::Spared)),
        ("spilled", bytes(Figure::Spilled)),
        ("reclaimed", bytes(Figure::Reclaimed)),
        ("collections", format!("{collections} ({skipped} more skipped)")),
        ("pauses", format!("{} in all, {} at most", time(Figure::TotalPause), time(Figure::MaxPause))),
        ("invalid frees", status.get(Figure::InvalidFrees).to_string()),
    ];
    let mut text = format!("{process}\n");
    let is_spilling = status.get(Figure::Spilled) > 0;
    for (name, value) in rows.iter().filter(|row| row.0 != "spilled" || is_spilling) {
        writeln!(text, "  {name:<15}{value}")?;
    }
    if let Some(cause) = &status.cause {
        writeln!(text, "Nothing is reclaimed while {cause}.")?;
    }
    if status.sampling {
        text += "cgc leaks is sampling it.\n";
    }
    Ok(text)
}

fn object(process: &Process, status: &Status) -> Value {
    let mut object = json!({
        "version": JSON_VERSION,
        "pid": process.id,
        "program": process.name,
        "unix_ms": since_1970().as_millis() as u64,
        "collector": status.settings.get("collector"),
        "settings": status.settings,
        "cause": status.cause,
        "sampling": status.sampling,
    });
    for &(figure, name, ..) in FIGURES {
        let value = status.get(figure);
        object[name] = if name.ends_with("_ms") {
            json!((value / 1000) as f64 / 1e3)
        } else {
            json!(value)
        };
    }
    object
}

fn metrics(process: &Process, status: &Status) -> Result<String> {
    let registry = Registry::new();
    let options = |name: &str, help: &str| {
        Opts::new(format!("cgc_{name}"), help)
            .const_label("pid", process.id.to_string())
            .const_label("program", &process.name)
    };
    let add = |options: Opts, value: f64| {
        if options.name.ends_with("_total") {
            let counter = Counter::with_opts(options)?;
            counter.inc_by(value);
            registry.register(Box::new(counter))
        } else {
            let gauge = Gauge::with_opts(options)?;
            gauge.set(value);
            registry.register(Box::new(gauge))
        }
    };
    for &(figure, _, name, help) in FIGURES {
        let unit = if name.contains("_seconds") { 1e9 } else { 1.0 };
        add(options(name, help), status.get(figure) as f64 / unit)?;
    }
    let sampling = options("sampling", "1 while cgc leaks samples the process.");
    add(sampling, status.sampling.into())?;
    let skipping = options("skipping", "1 while nothing is reclaimed, with the cause.")
        .const_label("cause", status.cause.as_deref().unwrap_or_default());
    add(skipping, status.cause.is_some().into())?;
    let info = settings(status).fold(
        options("settings_info", "The settings, as labels."),
        |options, (name, value)| options.const_label(name, value),
    );
    add(info, 1.0)?;
    Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
}
