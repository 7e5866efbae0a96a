//! One process in a log: which records are its own, and what they come to.
//!
//! A pid is not enough to go by. It is used again, it outlasts `exec`, and in containers many
//! processes have the same one at once. But each record also tells when its process started.

use super::present::Present;
use super::timeline::{Sample, Timeline};
use super::verdict::{History, LastWords, Now};
use crate::stats_log::{Event, Record};

/// A record's two clocks are read one after the other, so its start time is this uncertain.
const START_JITTER_MS: f64 = 20.0;
/// The library starts a little later than its process.
const START_DELAY_SECONDS: f64 = 1.0;

#[derive(Default)]
pub struct Tally {
    pub collections: u64,
    pub skipped: u64,
    pub reclaimed_bytes: u64,
    pub peak_heap_bytes: u64,
    pub peak_spilled_bytes: u64,
    pub peak_root_bytes: u64,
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
    pub spilled_bytes: u64,
    pub heap_bytes: u64,
    pub timeline: Timeline,
    pub invalid_frees: u64,
    /// Those that came before anything was reclaimed, if the log shows that it was.
    frees_before_reclaiming: Option<u64>,
    last_words: Option<LastWords>,
    present: Option<Present>,
    /// By its first record. The timeline counts from here, whatever is done to the wall clock later.
    started_ms: f64,
    /// By its latest record.
    apparent_start_ms: f64,
    /// The times since its start of the earliest and the latest record.
    elapsed_ms: (f64, f64),
    /// The same for its collections alone.
    collected_ms: Option<(f64, f64)>,
    latest_number: Option<u64>,
    skipped_since_collection: u64,
    collector_is_off: bool,
    has_start: bool,
    has_exit: bool,
}

impl Tally {
    /// Counts what the log shows: an exit record's totals may cover lines rotated away.
    pub fn add(&mut self, event: &Event) {
        let heap_bytes = match event {
            Event::Collection(collection) => {
                self.collections += 1;
                self.reclaimed_bytes = self
                    .reclaimed_bytes
                    .saturating_add(collection.reclaimed_bytes);
                self.peak_spilled_bytes = self.peak_spilled_bytes.max(collection.spilled_bytes);
                self.peak_root_bytes = self.peak_root_bytes.max(collection.root_bytes.unwrap_or(0));
                self.total_pause_ms += collection.pause_ms;
                self.max_pause_ms = self.max_pause_ms.max(collection.longest_pause_ms());
                collection.heap_bytes
            }
            Event::Skipped(skipped) => {
                self.skipped += 1;
                skipped.heap_bytes
            }
            Event::Exit(exit) => exit.peak_heap_bytes,
        };
        self.peak_heap_bytes = self.peak_heap_bytes.max(heap_bytes);
    }
}

impl Process {
    /// Without the record's figures, which `add` takes.
    pub fn of(record: &Record) -> Self {
        Self {
            pid: record.pid,
            started_ms: start_ms(record),
            elapsed_ms: (record.elapsed_ms, record.elapsed_ms),
            collector_is_off: record.collector == "none",
            ..Self::default()
        }
    }

    pub fn without_records(present: Present) -> Self {
        let mut process = Self {
            pid: present.own_id,
            started_ms: 1e3 * present.started,
            elapsed_ms: (0.0, 1e3 * (present.seen - present.started)),
            heap_bytes: present.heap_bytes,
            ..Self::default()
        };
        process.add_present(present);
        process
    }

    /// For one with the same pid. An `exec` starts a log's process anew, but not the kernel's.
    pub fn is(&self, present: &Present) -> bool {
        let delay = self.apparent_start_ms / 1e3 - present.started;
        !self.has_exit && (delay.abs() < START_DELAY_SECONDS || delay > 0.0 && present.writes_log)
    }

    pub fn add_present(&mut self, present: Present) {
        self.tally.peak_heap_bytes = self.tally.peak_heap_bytes.max(present.peak_heap_bytes);
        self.present = Some(present);
    }

    /// How far the record's start time is from this process's, if the record can be its own.
    pub fn distance(&self, record: &Record) -> Option<f64> {
        let distance = (start_ms(record) - self.apparent_start_ms).abs();
        let is_later = record.elapsed_ms >= self.elapsed_ms.1;
        let fits = if distance <= START_JITTER_MS {
            match is_later {
                true => !self.has_exit,
                // A process has one first collection: another is that of the next program.
                false => !(self.has_start && collections_before(record) == Some(0)),
            }
        } else {
            // The wall clock was set, or the machine slept, if the record carries straight on.
            let counts = collections_before(record).zip(self.latest_number);
            let is_next = counts.is_none_or(|(before, so_far)| before == so_far);
            is_later && is_next && !self.has_exit
        };
        fits.then_some(distance)
    }

    /// Records may come in any order, as from `zcat gc.jsonl*`.
    pub fn add(&mut self, record: &Record) {
        self.tally.add(&record.event);
        let time = record.elapsed_ms;
        let (heap_bytes, collection) = match &record.event {
            Event::Collection(collection) => (collection.heap_bytes, Some(collection)),
            Event::Skipped(skipped) => (skipped.heap_bytes, None),
            Event::Exit(exit) => (exit.heap_bytes, None),
        };
        if time >= self.elapsed_ms.1 {
            self.heap_bytes = heap_bytes;
            self.apparent_start_ms = start_ms(record);
        }
        self.elapsed_ms = (self.elapsed_ms.0.min(time), self.elapsed_ms.1.max(time));
        self.has_start |= collections_before(record) == Some(0);
        self.has_exit |= matches!(record.event, Event::Exit(_));

        self.note_frees(&record.event);
        let spilled = collection.map_or(self.spilled_bytes, |it| it.spilled_bytes);
        let mut outside_bytes =
            (record.private_bytes).map(|it| beyond(it, heap_bytes.saturating_sub(spilled)));
        if let Event::Exit(exit) = &record.event {
            let peak = exit
                .peak_private_bytes
                .map(|it| beyond(it, exit.peak_heap_bytes));
            self.last_words = Some(LastWords {
                peak_outside_bytes: peak.max(outside_bytes.take()).unwrap_or(0),
                descriptors: record.descriptors.unwrap_or(0),
            });
        }

        let (first, latest) = self.collected_ms.unwrap_or((time, time));
        if let Some(collection) = collection {
            let live = collection.live_bytes;
            let ends = self.live_bytes.get_or_insert((live, live));
            if time < first {
                ends.0 = live;
            }
            if time >= latest {
                ends.1 = live;
                self.spared_bytes = collection.spared_bytes;
                self.spilled_bytes = collection.spilled_bytes;
                self.latest_number = collection.number;
                if time >= self.elapsed_ms.1 {
                    self.skipped_since_collection = 0;
                }
            }
            self.collected_ms = Some((first.min(time), latest.max(time)));
        } else if matches!(record.event, Event::Skipped(_)) && time >= latest {
            self.skipped_since_collection += 1;
        }
        self.timeline.push(Sample {
            seconds: self.seconds_at(time),
            heap_bytes,
            live_bytes: collection.map(|collection| collection.live_bytes),
            spared_bytes: collection.and_then(|collection| collection.spared_bytes),
            spilled_bytes: collection.map(|collection| collection.spilled_bytes),
            root_bytes: collection.and_then(|collection| collection.root_bytes),
            rss_bytes: record.rss_bytes,
            outside_bytes,
            descriptors: record.descriptors,
            collections: collection.is_some().into(),
            skipped: matches!(record.event, Event::Skipped(_)).into(),
            pause_seconds: collection.map(|collection| collection.longest_pause_ms() / 1e3),
            cycle_seconds: collection.and_then(|collection| Some(collection.cycle_ms? / 1e3)),
            reclaimed_bytes: collection.map_or(0, |collection| collection.reclaimed_bytes),
        });
    }

    fn note_frees(&mut self, event: &Event) {
        let (so_far, before_this, reclaimed) = match event {
            Event::Collection(it) => (it.invalid_frees, it.invalid_frees, it.reclaimed_bytes),
            Event::Exit(it) => (
                Some(it.invalid_frees),
                None,
                it.reclaimed_bytes.unwrap_or(0),
            ),
            Event::Skipped(_) => return,
        };
        self.invalid_frees = self.invalid_frees.max(so_far.unwrap_or(0));
        if reclaimed > 0
            && (self.tally.reclaimed_bytes == 0 || matches!(event, Event::Collection(_)))
        {
            let earlier = self.frees_before_reclaiming.unwrap_or(u64::MAX);
            self.frees_before_reclaiming = Some(earlier.min(before_this.unwrap_or(0)));
        }
    }

    /// A log that lacks the process's start does not show when it began to reclaim.
    pub fn suspect_frees(&self) -> u64 {
        let before = self.frees_before_reclaiming;
        before.map_or(0, |it| {
            self.invalid_frees
                .saturating_sub(it * u64::from(self.has_start))
        })
    }

    pub fn has_exited(&self) -> bool {
        self.has_exit
    }

    /// The times of its first and last record, in seconds since the Unix epoch.
    pub fn span(&self) -> (f64, f64) {
        let (first, last) = self.elapsed_ms;
        (self.seconds_at(first), self.seconds_at(last))
    }

    pub fn history(&self) -> History<'_> {
        History {
            samples: self.timeline.samples(),
            collector_is_off: self.collector_is_off,
            skipped: self.skipped_since_collection,
            reclaimed_bytes: self.tally.reclaimed_bytes,
            peak_heap_bytes: self.tally.peak_heap_bytes,
            suspect_frees: self.suspect_frees(),
            exit: self.last_words,
            now: self.present.map(|it| Now {
                id: it.id,
                seconds: it.seen,
                heap_bytes: it.heap_bytes,
                outside_bytes: beyond(
                    it.private_bytes,
                    it.heap_bytes.saturating_sub(it.spilled_bytes),
                ),
            }),
        }
    }

    /// By the process's own clock, which is finer than the wall clock and never goes back.
    fn seconds_at(&self, elapsed_ms: f64) -> f64 {
        self.started_ms / 1e3 + elapsed_ms / 1e3
    }
}

/// What is not the heap's, whose tables take up to an eighth as much again.
fn beyond(private_bytes: u64, heap_bytes: u64) -> u64 {
    private_bytes.saturating_sub(heap_bytes.saturating_add(heap_bytes / 8))
}

fn start_ms(record: &Record) -> f64 {
    record.unix_ms as f64 - record.elapsed_ms
}

fn collections_before(record: &Record) -> Option<u64> {
    match &record.event {
        Event::Collection(collection) => collection.number?.checked_sub(1),
        Event::Exit(exit) => exit.collections,
        Event::Skipped(_) => None,
    }
}
