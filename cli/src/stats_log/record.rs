//! The records of a log. Unknown fields are left for later versions.

use serde::{Deserialize, Deserializer, de};

use crate::marking::Marking;

#[derive(Clone, Debug, Deserialize)]
pub struct Record {
    pub pid: u32,
    pub unix_ms: u64,
    /// Since the process started.
    #[serde(deserialize_with = "milliseconds")]
    pub elapsed_ms: f64,
    pub collector: String,
    /// Older logs lack these, and so does that of a process without /proc.
    pub rss_bytes: Option<u64>,
    pub private_bytes: Option<u64>,
    pub descriptors: Option<u64>,
    #[serde(flatten)]
    pub event: Event,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    Collection(Collection),
    Skipped(Skipped),
    Exit(Exit),
}

#[derive(Clone, Debug, Deserialize)]
pub struct Collection {
    /// Counts the collections of one process.
    pub number: Option<u64>,
    /// All the time for which the program was stopped.
    #[serde(deserialize_with = "milliseconds")]
    pub pause_ms: f64,
    /// Older logs lack these four: there a collection is one pause.
    #[serde(default, deserialize_with = "some_milliseconds")]
    max_pause_ms: Option<f64>,
    #[serde(default, deserialize_with = "some_milliseconds")]
    pub cycle_ms: Option<f64>,
    #[serde(default)]
    marking: String,
    #[serde(default)]
    marking_cause: String,
    pub live_bytes: u64,
    /// Unreachable, and kept all the same. Older logs lack it.
    pub spared_bytes: Option<u64>,
    /// The part of the heap that is in files. Older logs lack it.
    #[serde(default)]
    pub spilled_bytes: u64,
    /// By this cycle.
    pub reclaimed_bytes: u64,
    pub heap_bytes: u64,
    pub root_bytes: Option<u64>,
    /// So far. Older logs lack it.
    pub invalid_frees: Option<u64>,
}

impl Collection {
    pub fn longest_pause_ms(&self) -> f64 {
        self.max_pause_ms.unwrap_or(self.pause_ms)
    }

    pub fn marking(&self) -> Option<Marking> {
        Marking::new(&self.marking, &self.marking_cause)
    }
}

#[derive(Clone, Debug, Deserialize)]
pub struct Skipped {
    pub cause: String,
    pub heap_bytes: u64,
}

/// What only the last record of a process tells; its other totals follow from the lines before.
#[derive(Clone, Debug, Deserialize)]
pub struct Exit {
    pub collections: Option<u64>,
    pub invalid_frees: u64,
    pub heap_bytes: u64,
    pub peak_heap_bytes: u64,
    pub peak_private_bytes: Option<u64>,
    /// In all, also by collections whose lines were rotated away.
    pub reclaimed_bytes: Option<u64>,
}

fn some_milliseconds<'de, D: Deserializer<'de>>(field: D) -> Result<Option<f64>, D::Error> {
    milliseconds(field).map(Some)
}

fn milliseconds<'de, D: Deserializer<'de>>(field: D) -> Result<f64, D::Error> {
    match f64::deserialize(field)? {
        time @ 0.0.. => Ok(time),
        time => Err(de::Error::custom(format!("a negative time, {time}"))),
    }
}
