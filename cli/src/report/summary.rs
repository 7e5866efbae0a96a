//! Folds the records of a log into totals and the histories of its largest processes. Every
//! collection in here has a bound, whatever the number of lines, processes or causes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use hdrhistogram::Histogram;

use super::timeline::{Sample, Timeline};
use crate::stats_log::{Event, Record};

const MAX_LISTED_PROCESSES: usize = 8;
/// A killed process writes no exit record, so past this many the quietest is taken for dead.
const MAX_OPEN_PROCESSES: usize = 1024;
const MAX_NAMES: usize = 16;

pub struct Summary {
    pub total: Tally,
    pub process_count: u64,
    pub exit_count: u64,
    pub collectors: Counts,
    pub skip_causes: Counts,
    /// The times of the first and last record, in seconds since the Unix epoch.
    pub span: Option<(f64, f64)>,
    /// By peak heap, largest first. Complete after `finish`.
    pub largest: Vec<Process>,
    open: HashMap<u32, Process>,
    pause_microseconds: Histogram<u64>,
}

#[derive(Default)]
pub struct Tally {
    pub collections: u64,
    pub skipped: u64,
    pub invalid_frees: u64,
    pub reclaimed_bytes: u64,
    pub peak_heap_bytes: u64,
    pub total_pause_ms: f64,
    pub max_pause_ms: f64,
}

#[derive(Default)]
pub struct Process {
    pub pid: u32,
    pub tally: Tally,
    /// At the first and at the latest collection.
    pub live_bytes: Option<(u64, u64)>,
    /// At the latest collection.
    pub spared_bytes: Option<u64>,
    pub heap_bytes: u64,
    pub timeline: Timeline,
    started_ms: f64,
    elapsed_ms: f64,
}

/// How often each text occurred.
#[derive(Default)]
pub struct Counts(pub BTreeMap<String, u64>);

impl Summary {
    pub fn new() -> Self {
        Self {
            total: Tally::default(),
            process_count: 0,
            exit_count: 0,
            collectors: Counts::default(),
            skip_causes: Counts::default(),
            span: None,
            largest: Vec::new(),
            open: HashMap::new(),
            pause_microseconds: Histogram::new_with_max(1 << 40, 3).expect("the bounds are valid"),
        }
    }

    pub fn add(&mut self, record: &Record) {
        let mut process = self.take_process(record);
        process.add(record);
        let now = process.last_seen();
        let (first, last) = self.span.unwrap_or((now, now));
        self.span = Some((first.min(now), last.max(now)));
        self.total.add(&record.event);
        self.collectors.add(&record.collector);
        match &record.event {
            Event::Collection(collection) => {
                let microseconds = (collection.pause_ms * 1e3).round() as u64;
                self.pause_microseconds.saturating_record(microseconds);
            }
            Event::Skipped(skipped) => self.skip_causes.add(&skipped.cause),
            Event::Exit(_) => {
                self.exit_count += 1;
                return self.close(process);
            }
        }
        self.open.insert(record.pid, process);
    }

    pub fn finish(&mut self) {
        for process in std::mem::take(&mut self.open).into_values() {
            self.close(process);
        }
    }

    /// In seconds, to three digits.
    pub fn pause_quantile(&self, quantile: f64) -> f64 {
        let microseconds = self.pause_microseconds.value_at_quantile(quantile);
        (microseconds as f64 / 1e6).min(self.total.max_pause_ms / 1e3)
    }

    fn take_process(&mut self, record: &Record) -> Process {
        match self.open.remove(&record.pid) {
            Some(process) if process.elapsed_ms <= record.elapsed_ms => return process,
            // Its clock went back: the pid was used again, or the process ran a new program.
            Some(process) => self.close(process),
            None if self.open.len() == MAX_OPEN_PROCESSES => self.close_quietest(),
            None => {}
        }
        self.process_count += 1;
        Process {
            pid: record.pid,
            started_ms: record.unix_ms as f64 - record.elapsed_ms,
            ..Process::default()
        }
    }

    fn close_quietest(&mut self) {
        let quietest = self
            .open
            .values()
            .min_by(|a, b| a.last_seen().total_cmp(&b.last_seen()));
        let pid = quietest.map(|process| process.pid);
        if let Some(process) = pid.and_then(|pid| self.open.remove(&pid)) {
            self.close(process);
        }
    }

    fn close(&mut self, process: Process) {
        self.largest.push(process);
        self.largest
            .sort_by_key(|process| (Reverse(process.tally.peak_heap_bytes), process.pid));
        self.largest.truncate(MAX_LISTED_PROCESSES);
    }
}

impl Tally {
    /// Counts what the log shows: an exit record's totals may cover lines rotated away.
    fn add(&mut self, event: &Event) {
        let heap_bytes = match event {
            Event::Collection(collection) => {
                self.collections += 1;
                self.reclaimed_bytes = self
                    .reclaimed_bytes
                    .saturating_add(collection.reclaimed_bytes);
                self.total_pause_ms += collection.pause_ms;
                self.max_pause_ms = self.max_pause_ms.max(collection.pause_ms);
                collection.heap_bytes
            }
            Event::Skipped(skipped) => {
                self.skipped += 1;
                skipped.heap_bytes
            }
            Event::Exit(exit) => {
                self.invalid_frees = self.invalid_frees.saturating_add(exit.invalid_frees);
                exit.peak_heap_bytes
            }
        };
        self.peak_heap_bytes = self.peak_heap_bytes.max(heap_bytes);
    }
}

impl Process {
    fn add(&mut self, record: &Record) {
        self.tally.add(&record.event);
        self.elapsed_ms = record.elapsed_ms;
        let (heap_bytes, collection) = match &record.event {
            Event::Collection(collection) => (collection.heap_bytes, Some(collection)),
            Event::Skipped(skipped) => (skipped.heap_bytes, None),
            Event::Exit(exit) => (exit.heap_bytes, None),
        };
        self.heap_bytes = heap_bytes;
        let spared_bytes = collection.and_then(|collection| collection.spared_bytes);
        self.spared_bytes = spared_bytes.or(self.spared_bytes);
        let live_bytes = collection.map(|collection| collection.live_bytes);
        if let Some(latest) = live_bytes {
            self.live_bytes = Some((self.live_bytes.map_or(latest, |(first, _)| first), latest));
        }
        self.timeline.push(Sample {
            seconds: self.last_seen(),
            heap_bytes,
            live_bytes,
            spared_bytes,
            pause_seconds: collection.map(|collection| collection.pause_ms / 1e3),
            reclaimed_so_far: self.tally.reclaimed_bytes,
        });
    }

    /// By the process's own clock, which is finer than the wall clock and never goes back.
    fn last_seen(&self) -> f64 {
        self.started_ms / 1e3 + self.elapsed_ms / 1e3
    }
}

impl Counts {
    fn add(&mut self, name: &str) {
        let has_room = self.0.len() < MAX_NAMES || self.0.contains_key(name);
        let name = if has_room { name } else { "other" };
        *self.0.entry(name.to_owned()).or_default() += 1;
    }
}
