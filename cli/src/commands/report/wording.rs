//! What a report says, the same in the terminal and on the page.

use std::time::{Duration, UNIX_EPOCH};

use super::process::Process;
use super::summary::Summary;
use super::timeline::Sample;
use crate::stats_log::{Logs, TANGLED};
use crate::trace::{counted, printable};
use crate::units::{bytes, duration, number};

pub const PROCESS_COLUMNS: [&str; 6] = [
    "Pid",
    "Collections",
    "Reclaimed",
    "Live",
    "Peak heap",
    "Longest pause",
];

/// Roots above this are worth a word, if they are also most of what a pause reads.
const MANY_ROOTS: u64 = 64 << 20;

/// Whether the leak is bounded, and then what else was found.
pub fn verdict(summary: &Summary) -> Vec<String> {
    let Some(verdict) = &summary.verdict else {
        return vec!["No records yet: a program writes one at each collection and at exit.".into()];
    };
    let mut sentences = verdict.sentences.clone();
    if let (count @ 2.., Some(last)) = (summary.process_count, sentences.last_mut()) {
        *last += &format!(
            " That is process {}; none of the {count} fares worse.",
            verdict.pid
        );
    }
    sentences
}

/// Pairs of a label and a value.
pub fn facts(summary: &Summary) -> Vec<Vec<String>> {
    let Some((first, last)) = summary.span else {
        return Vec::new();
    };
    let total = &summary.total;
    let only_process = summary
        .largest
        .first()
        .filter(|_| summary.process_count == 1);
    let mut facts = Vec::new();
    let mut fact = |label: &str, value: String| facts.push(vec![label.to_owned(), value]);

    fact(
        "Period",
        format!("{} from {}", duration(last - first), date(first)),
    );
    let (count, exited) = (summary.process_count, summary.exit_count);
    match only_process {
        Some(Process { pid, .. }) if exited == 1 => fact("Process", format!("{pid}, exited")),
        Some(Process { pid, .. }) => fact("Process", format!("{pid}, still running or killed")),
        None => fact("Processes", format!("{count}, of which {exited} exited")),
    }
    let collectors: Vec<_> = summary
        .collectors
        .0
        .keys()
        .map(|name| printable(name))
        .collect();
    fact("Collector", collectors.join(", "));
    fact("Collections", total.collections.to_string());
    for (cause, count) in &summary.skip_causes.0 {
        fact("Skipped", format!("{count}: {}", printable(cause)));
    }
    fact("Reclaimed", bytes(total.reclaimed_bytes));
    if let Some((first, last)) = only_process.and_then(|process| process.live_bytes) {
        let (first, last) = (bytes(first), bytes(last));
        fact(
            "Live",
            format!("{first} at the first collection, {last} at the last"),
        );
    }
    match summary
        .largest
        .iter()
        .filter_map(|process| process.spared_bytes)
        .max()
        .map(bytes)
    {
        Some(spared) if only_process.is_some() => {
            fact("Spared", format!("{spared} at the last collection"))
        }
        Some(spared) => fact(
            "Spared",
            format!("up to {spared} at a listed process's last collection"),
        ),
        None => {}
    }
    let peak = bytes(total.peak_heap_bytes);
    match only_process.map(|process| bytes(process.heap_bytes)) {
        Some(last) => fact("Heap", format!("{peak} at its peak, {last} at the end")),
        None => fact("Heap", format!("{peak} at the peak of the largest process")),
    }
    if let Some(process) = only_process {
        let ends = |measure: fn(&Sample) -> Option<u64>| {
            let mut values = process.timeline.samples().iter().filter_map(measure);
            values.clone().max().zip(values.next_back())
        };
        for (label, ends, write) in [
            (
                "Resident",
                ends(|it| it.rss_bytes),
                bytes as fn(u64) -> String,
            ),
            ("Roots", ends(|it| it.root_bytes), bytes),
            ("Descriptors", ends(|it| it.descriptors), |count| {
                count.to_string()
            }),
        ] {
            if let Some((most, last)) = ends {
                fact(
                    label,
                    format!(
                        "{} at most, {} in the last record",
                        write(most),
                        write(last)
                    ),
                );
            }
        }
    } else if total.peak_root_bytes >= MANY_ROOTS {
        fact(
            "Roots",
            format!("up to {} in one process", bytes(total.peak_root_bytes)),
        );
    }
    if total.peak_spilled_bytes > 0 {
        let peak = bytes(total.peak_spilled_bytes);
        let text = match only_process.map(|process| bytes(process.spilled_bytes)) {
            Some(last) => format!("{peak} at most, {last} at the last collection"),
            None => format!("up to {peak} in one process"),
        };
        fact("Spilled", text);
    }
    if total.collections > 0 {
        for (marking, count) in &summary.markings.0 {
            fact("Marking", format!("{count} {marking}"));
        }
        if summary.pauses.has_run_beside {
            fact("Cycles", summary.pauses.cycles.to_string());
        }
        fact("Pauses", summary.pauses.longest_of_each.to_string());
        let paused = total.total_pause_ms / 1e3;
        let share = match only_process.is_some() && paused < last - first {
            true => format!(
                ", {}% of the period",
                number(100.0 * paused / (last - first))
            ),
            false => String::new(),
        };
        fact("Time paused", duration(paused) + &share);
    }
    if exited > 0 || summary.invalid_frees > 0 {
        fact("Invalid frees", summary.invalid_frees.to_string());
    }
    facts
}

/// Rows under `PROCESS_COLUMNS`; none if the facts already are those of one process.
pub fn process_rows(summary: &Summary) -> Vec<Vec<String>> {
    let row = |process: &Process| {
        vec![
            process.pid.to_string(),
            process.tally.collections.to_string(),
            bytes(process.tally.reclaimed_bytes),
            process
                .live_bytes
                .map_or("-".into(), |(_, last)| bytes(last)),
            bytes(process.tally.peak_heap_bytes),
            duration(process.tally.max_pause_ms / 1e3),
        ]
    };
    let listed = summary.largest.iter().filter(|_| summary.process_count > 1);
    listed.map(row).collect()
}

/// What the figures mean for the reader, where that is not plain.
pub fn notes(summary: &Summary, logs: &Logs) -> Vec<String> {
    let total = &summary.total;
    let mut notes = Vec::new();
    if total.skipped > 0 {
        notes.push(
            "A skipped collection reclaims nothing: the heap grows while its cause lasts.".into(),
        );
    }
    if summary.invalid_frees > 0 && summary.suspect_frees == 0 {
        notes.push(
            "Invalid frees were ignored. If blocks are also used after free, set CGC_FREE=ignore."
                .into(),
        );
    }
    notes.extend(summary.pauses.advice());
    if summary.pauses.most_roots_read_stopped >= MANY_ROOTS.max(total.peak_heap_bytes) {
        notes.push(format!(
            "The pauses come mostly from the roots: each reads up to {} outside the heap, such as a \
             runtime's own heap or shared buffers. A larger CGC_GROWTH makes them rarer, and a program \
             that leaks little can do without cgc.",
            bytes(summary.pauses.most_roots_read_stopped)
        ));
    }
    if summary.exit_count < summary.process_count {
        notes.push(
            "Records come only with collections and exits; `cgc status` shows a running process as it is now."
                .into(),
        );
    }
    let listed = summary.largest.len();
    if summary.process_count > listed as u64 {
        notes.push(format!(
            "Only the {listed} largest processes are shown; --pid picks any other."
        ));
    }
    let passed_over = logs.passed_over;
    for (count, kind) in [
        (passed_over.cut_records, "incomplete record"),
        (passed_over.unknown_records, "unknown record"),
        (passed_over.repeated_records, "repeated record"),
        (passed_over.other_lines, "other line"),
    ] {
        match count {
            0 => {}
            1 => notes.push(format!("1 {kind} was passed over.")),
            _ => notes.push(format!("{count} {kind}s were passed over.")),
        }
    }
    if passed_over.tangled_lines > 0 {
        let lines = counted(passed_over.tangled_lines, "line");
        notes.push(format!("The search gave up in {lines} with {TANGLED}."));
    }
    if !logs.foreign.is_empty() {
        let names = printable(&logs.foreign.join(", "));
        notes.push(format!("No record was found in {names}."));
    }
    notes
}

fn date(unix_seconds: f64) -> String {
    const END_OF_YEAR_9999: u64 = 253_402_300_799;
    let time = UNIX_EPOCH + Duration::from_secs((unix_seconds as u64).min(END_OF_YEAR_9999));
    humantime::format_rfc3339_seconds(time).to_string()
}
