//! A comparison in words and cells, for the terminal and the page alike.

use std::io::{self, Write};

use super::runner::{Report, WORD_BYTES};
use super::sweep::{Comparison, Point, Series};
use crate::units;

pub const HEADER: [&str; 8] = [
    "collector",
    "heap",
    "time",
    "collections",
    "major",
    "longest pause",
    "smallest heap",
    "retained",
];

pub const KEY: &str = "\
Every run that finished gave the same result as glibc, where the program frees.
cgc-* are the conservative collectors of libcgc.so; the others are precise.
Heaps are in words of 8 bytes. Smallest heap: the least that works, to within 5%.
Retained: the most that a full collection kept beyond the exact live set.";

const ABSENT: &str = "-";

pub fn summary(comparison: &Comparison) -> String {
    format!(
        "{}; {} allocated in {} objects, up to {} live",
        comparison.workload.summary,
        units::bytes(comparison.work.words * WORD_BYTES),
        comparison.work.objects,
        units::bytes(comparison.live_bytes),
    )
}

/// A row for each heap size. What holds for all of a collector's sizes stands in its first.
pub fn rows(comparison: &Comparison) -> Vec<Vec<String>> {
    let mut rows = Vec::new();
    for series in &comparison.series {
        let mut once = Some((
            series.collector.to_string(),
            [
                or_absent(series.smallest_heap_words),
                or_absent(series.retained_bytes.map(units::bytes)),
            ],
        ));
        for point in &series.points {
            let (name, totals) = once.take().unwrap_or_default();
            let cells = [name, or_absent(point.heap_words)].into_iter();
            rows.push(cells.chain(figures(point)).chain(totals).collect());
        }
    }
    rows
}

fn figures(point: &Point) -> [String; 4] {
    let Some(report) = &point.report else {
        return ["out of memory", ABSENT, ABSENT, ABSENT].map(String::from);
    };
    let pause = (report.collections > 0).then(|| units::duration(report.max_pause_ns as f64 / 1e9));
    [
        units::duration(report.seconds),
        report.collections.to_string(),
        report.major_collections.to_string(),
        or_absent(pause),
    ]
}

pub fn or_absent(value: Option<impl ToString>) -> String {
    value.map_or_else(|| ABSENT.to_owned(), |value| value.to_string())
}

/// A sentence for each size at which a collector told where its space came from.
pub fn notes(comparison: &Comparison) -> Vec<String> {
    let note = |series: &Series, point: &Point| {
        let [quick, tail, other] =
            source_shares(point.report.as_ref()?)?.map(|share| share * 100.0);
        Some(format!(
            "{} in {} words served {quick:.1}% from its quick lists, {tail:.1}% from the tail, {other:.1}% by search.",
            series.collector, point.heap_words?
        ))
    };
    comparison
        .points()
        .filter_map(|(series, point)| note(series, point))
        .collect()
}

pub fn source_shares(report: &Report) -> Option<[f64; 3]> {
    let total: u64 = report.sources.iter().sum();
    (total > 0).then(|| report.sources.map(|served| served as f64 / total as f64))
}

/// Pads each column to one width: names to the left, figures to the right.
pub fn aligned(rows: &[Vec<String>]) -> Vec<Vec<String>> {
    let pad = |(column, cell): (usize, &String)| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        let width = widths.max().unwrap_or(0);
        match column {
            0 => format!("{cell:<width$}"),
            _ => format!("{cell:>width$}"),
        }
    };
    let pad_all = |row: &Vec<String>| row.iter().enumerate().map(pad).collect();
    rows.iter().map(pad_all).collect()
}

/// Aligned for the terminal, and also valid as Markdown.
pub fn print(out: &mut impl Write, comparison: &Comparison) -> io::Result<()> {
    let mut rows = rows(comparison);
    rows.insert(0, HEADER.map(String::from).into());
    let mut rows = aligned(&rows);
    let rule = |(column, title): (usize, &String)| {
        "-".repeat(title.len() - 1) + if column == 0 { "-" } else { ":" }
    };
    rows.insert(1, rows[0].iter().enumerate().map(rule).collect());

    writeln!(out, "{}: {}\n", comparison.workload, summary(comparison))?;
    for row in rows {
        writeln!(out, "| {} |", row.join(" | "))?;
    }
    writeln!(out)?;
    let notes = notes(comparison);
    if !notes.is_empty() {
        writeln!(out, "{}\n", notes.join("\n"))?;
    }
    Ok(())
}
