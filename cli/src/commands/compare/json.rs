//! A comparison as JSON lines: one object for each collector and heap size.

use std::io::{self, Write};

use serde::Serialize;

use super::sweep::Comparison;
use super::table::source_shares;

const VERSION: u32 = 1;

/// What does not apply, or was not measured, is null.
#[derive(Serialize)]
struct Line {
    version: u32,
    workload: &'static str,
    collector: String,
    heap_words: Option<usize>,
    out_of_memory: bool,
    collections: Option<u64>,
    major_collections: Option<u64>,
    seconds: Option<f64>,
    longest_pause_ms: Option<f64>,
    smallest_heap_words: Option<usize>,
    retained_bytes: Option<u64>,
    allocated_words: Option<u64>,
    /// In decimal, as text: many readers round numbers of 64 bits.
    result: Option<String>,
    source_shares: Option<Shares>,
}

#[derive(Serialize)]
struct Shares {
    quick_lists: f64,
    tail: f64,
    miscellaneous: f64,
}

pub fn print(out: &mut impl Write, comparison: &Comparison) -> io::Result<()> {
    for (series, point) in comparison.points() {
        let report = point.report.as_ref();
        let shares = report.and_then(source_shares);
        let line = Line {
            version: VERSION,
            workload: comparison.workload.name,
            collector: series.collector.to_string(),
            heap_words: point.heap_words,
            out_of_memory: report.is_none(),
            collections: report.map(|report| report.collections),
            major_collections: report.map(|report| report.major_collections),
            seconds: report.map(|report| report.seconds),
            longest_pause_ms: report.map(|report| report.max_pause_ns as f64 / 1e6),
            smallest_heap_words: series.smallest_heap_words,
            retained_bytes: series.retained_bytes,
            allocated_words: report.map(|report| report.work.words),
            result: report.map(|report| report.work.checksum.to_string()),
            source_shares: shares.map(|[quick_lists, tail, miscellaneous]| Shares {
                quick_lists,
                tail,
                miscellaneous,
            }),
        };
        writeln!(out, "{}", serde_json::to_string(&line)?)?;
    }
    Ok(())
}
