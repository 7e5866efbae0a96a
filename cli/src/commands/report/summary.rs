//! Folds the records of a log into totals and the histories of its largest processes. Every
//! collection in here has a bound, whatever the number of lines, processes or causes.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::pauses::Pauses;
use super::present::Present;
use super::process::{Process, Tally};
use super::verdict::Kind;
use crate::stats_log::{Event, Record};

const MAX_LISTED_PROCESSES: usize = 8;
/// A killed process writes no exit record, and older records may follow one. So a process is closed
/// only to keep within this many.
const MAX_OPEN_PROCESSES: usize = 1024;
const MAX_NAMES: usize = 16;

/// Complete after `finish`.
pub struct Summary {
    pub total: Tally,
    pub process_count: u64,
    pub exit_count: u64,
    pub invalid_frees: u64,
    /// Those of them that may have been of reclaimed blocks.
    pub suspect_frees: u64,
    pub collectors: Counts,
    pub skip_causes: Counts,
    pub markings: Counts,
    pub pauses: Pauses,
    /// The times of the first and last record, in seconds since the Unix epoch.
    pub span: Option<(f64, f64)>,
    /// By peak heap, largest first.
    pub largest: Vec<Process>,
    pub verdict: Option<Verdict>,
    /// By pid, and then in the order of their first records.
    open: BTreeMap<(u32, u64), Process>,
}

/// The judgement of the process that most needs attention, and the largest among equals.
pub struct Verdict {
    pub pid: u32,
    pub sentences: Vec<String>,
    rank: (Kind, u64),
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
            invalid_frees: 0,
            suspect_frees: 0,
            collectors: Counts::default(),
            skip_causes: Counts::default(),
            markings: Counts::default(),
            pauses: Pauses::new(),
            span: None,
            largest: Vec::new(),
            verdict: None,
            open: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, record: &Record) {
        let key = self.find_process(record);
        self.open
            .entry(key)
            .and_modify(|process| process.add(record));
        self.total.add(&record.event);
        self.collectors.add(&record.collector);
        match &record.event {
            Event::Collection(collection) => {
                self.pauses.add(collection);
                if let Some(marking) = collection.marking() {
                    self.markings.add(&marking.to_string());
                }
            }
            Event::Skipped(skipped) => self.skip_causes.add(&skipped.cause),
            Event::Exit(_) => self.exit_count += 1,
        }
    }

    /// After all records. A process that has none is listed only if there is something to say of it.
    pub fn add_present(&mut self, present: Present) {
        let pid = present.own_id;
        let mut namesakes = self.open.range_mut((pid, 0)..=(pid, u64::MAX));
        if let Some((_, process)) = namesakes.rfind(|it| it.1.is(&present)) {
            process.add_present(present);
        } else if present.writes_log {
            let process = Process::without_records(present);
            if !process.history().has_grown_unlogged() {
                return;
            }
            self.process_count += 1;
            self.close(process);
        } else {
            return;
        }
        self.total.peak_heap_bytes = self.total.peak_heap_bytes.max(present.peak_heap_bytes);
    }

    pub fn finish(&mut self) {
        for process in std::mem::take(&mut self.open).into_values() {
            self.close(process);
        }
    }

    /// The key in `open` of the process that wrote the record, which is added if it is new.
    fn find_process(&mut self, record: &Record) -> (u32, u64) {
        let namesakes = self.open.range((record.pid, 0)..=(record.pid, u64::MAX));
        let nearest = namesakes
            .rev()
            .filter_map(|(&key, process)| Some((process.distance(record)?, key)))
            .min_by(|a, b| a.0.total_cmp(&b.0));
        if let Some((_, key)) = nearest {
            return key;
        }
        if self.open.len() == MAX_OPEN_PROCESSES {
            self.close_quietest();
        }
        self.process_count += 1;
        let key = (record.pid, self.process_count);
        self.open.insert(key, Process::of(record));
        key
    }

    /// Those that have exited go first. A few at a time, so that the search is not made for each.
    fn close_quietest(&mut self) {
        let mut open = Vec::from_iter(std::mem::take(&mut self.open));
        open.sort_by(|(_, a), (_, b)| {
            let exited_first = b.has_exited().cmp(&a.has_exited());
            exited_first.then(a.span().1.total_cmp(&b.span().1))
        });
        for (_, process) in open.drain(..MAX_OPEN_PROCESSES / 16) {
            self.close(process);
        }
        self.open.extend(open);
    }

    fn close(&mut self, process: Process) {
        let (first, last) = process.span();
        let span = self.span.unwrap_or((first, last));
        self.span = Some((span.0.min(first), span.1.max(last)));

        self.invalid_frees = self.invalid_frees.saturating_add(process.invalid_frees);
        self.suspect_frees = self.suspect_frees.saturating_add(process.suspect_frees());
        let (kind, sentences) = process.history().judge();
        let (pid, rank) = (process.pid, (kind, process.tally.peak_heap_bytes));
        if self.verdict.as_ref().is_none_or(|worst| rank > worst.rank) {
            self.verdict = Some(Verdict {
                pid,
                sentences,
                rank,
            });
        }

        self.largest.push(process);
        self.largest
            .sort_by_key(|process| (Reverse(process.tally.peak_heap_bytes), process.pid));
        self.largest.truncate(MAX_LISTED_PROCESSES);
    }
}

impl Counts {
    fn add(&mut self, name: &str) {
        let has_room = self.0.len() < MAX_NAMES || self.0.contains_key(name);
        let name = if has_room { name } else { "other" };
        *self.0.entry(name.to_owned()).or_default() += 1;
    }
}
