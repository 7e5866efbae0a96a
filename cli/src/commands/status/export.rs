//! The status for programs: JSON and Prometheus's text format.

use std::collections::BTreeMap;

use anyhow::Result;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{Counter, Gauge, Opts, TextEncoder};
use serde_json::json;

use crate::attach::{Figure, Member, Status, since_1970};
use crate::trace::printable;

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
    (Figure::MaxPause, "max_pause_ms", "max_pause_seconds", "The longest single stop."),
    (Figure::InvalidFrees, "invalid_frees", "invalid_frees_total", "Calls of free that were ignored."),
];

/// As [`FIGURES`], for those that are known only beside [`Status::marking`].
#[rustfmt::skip]
const LAST_COLLECTION: &[(Figure, &str, &str, &str)] = &[
    (Figure::LastCycle, "cycle_ms", "cycle_seconds", "The last collection's length, from its start to its end."),
    (Figure::LastPause, "last_pause_ms", "last_pause_seconds", "The longest single stop of the last collection."),
];

/// One object, on one line.
pub fn json_line(member: &Member, status: &Status) -> String {
    let marking = status.marking.as_ref();
    let mut object = json!({
        "version": JSON_VERSION,
        "pid": member.id,
        "program": member.name,
        "unix_ms": since_1970().as_millis() as u64,
        "collector": status.settings.get("collector"),
        "settings": status.settings,
        "cause": status.cause,
        "marking": marking.map(|it| &it.way),
        "marking_cause": marking.and_then(|it| it.cause.as_ref()),
        "sampling": status.sampling,
        "disabled": status.is_disabled(),
        "rss_bytes": status.resident_bytes,
    });
    for &(_, name, ..) in LAST_COLLECTION {
        object[name] = json!(null);
    }
    for &(figure, name, ..) in known_figures(status) {
        let value = status.get(figure);
        object[name] = if name.ends_with("_ms") {
            json!((value / 1000) as f64 / 1e3)
        } else {
            json!(value)
        };
    }
    object.to_string().chars().map(escaped).collect::<String>() + "\n"
}

fn known_figures(status: &Status) -> impl Iterator<Item = &(Figure, &str, &str, &str)> {
    let last = LAST_COLLECTION.iter().filter(|_| status.marking.is_some());
    FIGURES.iter().chain(last)
}

/// JSON allows most of what steers a terminal to stand as it is.
fn escaped(character: char) -> String {
    let text = character.to_string();
    match printable(&text) == text {
        true => text,
        false => String::from_iter(text.encode_utf16().map(|unit| format!("\\u{unit:04x}"))),
    }
}

/// Each metric stands once, with a series for each process.
pub fn metrics(answers: &[(Member, Status)], unit: Option<&str>) -> Result<String> {
    let mut families = BTreeMap::<String, MetricFamily>::new();
    for (member, status) in answers {
        for mut family in metrics_of(member, status, unit)? {
            match families.get_mut(family.name()) {
                Some(first) => first.mut_metric().extend(family.take_metric()),
                None => _ = families.insert(family.name().into(), family),
            }
        }
    }
    Ok(TextEncoder::new().encode_to_string(&Vec::from_iter(families.into_values()))?)
}

fn metrics_of(member: &Member, status: &Status, unit: Option<&str>) -> Result<Vec<MetricFamily>> {
    let mut families = Vec::new();
    let mut add = |name: &str, help: &str, labels: &[(&str, String)], value: f64| -> Result<()> {
        let own = [
            ("pid", member.id.to_string()),
            ("program", member.name.clone()),
        ];
        let unit = unit.map(|name| ("unit", name.to_owned()));
        let mut options = Opts::new(format!("cgc_{name}"), help);
        for (label, text) in own.iter().chain(&unit).chain(labels) {
            options = options.const_label(*label, printable(text));
        }
        if name.ends_with("_total") {
            let counter = Counter::with_opts(options)?;
            counter.inc_by(value);
            families.extend(counter.collect());
        } else {
            let gauge = Gauge::with_opts(options)?;
            gauge.set(value);
            families.extend(gauge.collect());
        }
        Ok(())
    };
    for &(figure, _, name, help) in known_figures(status) {
        let unit = if name.contains("_seconds") { 1e9 } else { 1.0 };
        add(name, help, &[], status.get(figure) as f64 / unit)?;
    }
    if let Some(marking) = status.marking.clone() {
        let labels = [
            ("way", marking.way),
            ("cause", marking.cause.unwrap_or_default()),
        ];
        let help = "How the last collection was marked, and why the program stood still for that.";
        add("marking_info", help, &labels, 1.0)?;
    }
    let cause = [("cause", status.cause.clone().unwrap_or_default())];
    let settings = Vec::from_iter(status.given_settings());
    #[rustfmt::skip]
    let others: [(_, _, &[_], f64); 5] = [
        ("rss_bytes", "Resident memory, with shared pages divided among those that share them.", &[], status.resident_bytes as f64),
        ("sampling", "1 while cgc leaks samples the process.", &[], status.sampling.into()),
        ("disabled", "1 between cgc disable and cgc enable.", &[], status.is_disabled().into()),
        ("skipping", "1 while nothing is reclaimed, with the cause.", &cause, status.cause.is_some().into()),
        ("settings_info", "The settings, as labels.", &settings, 1.0),
    ];
    for (name, help, labels, value) in others {
        add(name, help, labels, value)?;
    }
    Ok(families)
}
