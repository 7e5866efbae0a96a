//! Reads a `CGC_STATS` log one record at a time, in constant memory.
//!
//! The log may still be growing, or have been cut by a crash, a full disk or rotation. A line that
//! is the start or the end of a record is counted and passed over; anything else that is no record
//! is an error with its line number. Unknown fields and events are left for later versions.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;

const VERSION: u64 = 1;
/// Far more than any record needs. It bounds the memory spent on a file that is no log.
const MAX_LINE_BYTES: u64 = 64 * 1024;
const RECORD_START: &[u8] = br#"{"version""#;

#[derive(Clone, Debug, Deserialize)]
pub struct Record {
    pub pid: u32,
    pub unix_ms: u64,
    /// Since the process started.
    pub elapsed_ms: f64,
    pub collector: String,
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
    pub pause_ms: f64,
    pub live_bytes: u64,
    /// By this cycle.
    pub reclaimed_bytes: u64,
    pub heap_bytes: u64,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Skipped {
    pub cause: String,
    pub heap_bytes: u64,
}

/// Totals for the life of a process.
#[derive(Clone, Debug, Deserialize)]
pub struct Exit {
    pub collections: u64,
    pub skipped_collections: u64,
    pub invalid_frees: u64,
    pub total_pause_ms: f64,
    pub max_pause_ms: f64,
    pub live_bytes: u64,
    pub reclaimed_bytes: u64,
    pub heap_bytes: u64,
    pub peak_heap_bytes: u64,
}

/// What every version of every event has.
#[derive(Deserialize)]
struct Envelope {
    version: u64,
    event: String,
}

/// An iterator over the records of a log.
pub struct Reader<R> {
    input: R,
    line: Vec<u8>,
    line_number: u64,
    cut_lines: u64,
}

impl Reader<BufReader<File>> {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self::new(BufReader::new(file)))
    }
}

impl<R: BufRead> Reader<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            line: Vec::new(),
            line_number: 0,
            cut_lines: 0,
        }
    }

    /// How many incomplete records have been passed over so far.
    pub fn cut_lines(&self) -> u64 {
        self.cut_lines
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        while self.read_line()? {
            let mut line = self.line.trim_ascii();
            // A writer that appends after a cut continues the same line.
            let mut starts = line.windows(RECORD_START.len());
            let last_start = starts.rposition(|window| window == RECORD_START);
            let mut parsed = parse(line);
            if let (Err(_), Some(start @ 1..)) = (&parsed, last_start)
                && is_cut(&line[..start])
            {
                self.cut_lines += 1;
                line = &line[start..];
                parsed = parse(line);
            }
            match parsed {
                Ok(None) => {}
                Ok(record) => return Ok(record),
                Err(_) if is_cut(line) => self.cut_lines += 1,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        self.line_number += 1;
        let mut input = self.input.by_ref().take(MAX_LINE_BYTES);
        let length = input.read_until(b'\n', &mut self.line)? as u64;
        ensure!(
            length < MAX_LINE_BYTES,
            "not a cgc statistics log: the line is too long"
        );
        Ok(length > 0)
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        let record = self.next_record();
        record
            .with_context(|| format!("line {}", self.line_number))
            .transpose()
    }
}

/// `None` for a blank line or an unknown event.
fn parse(line: &[u8]) -> Result<Option<Record>> {
    if line.is_empty() {
        return Ok(None);
    }
    ensure!(
        line.starts_with(b"{"),
        "not a cgc statistics log: expected a JSON object on each line"
    );
    let Envelope { version, event } = from_json(line).context("not a cgc statistics log")?;
    if version != VERSION {
        bail!("the log has format version {version}, and this cgc reads version {VERSION}");
    }
    match event.as_str() {
        "collection" | "skipped" | "exit" => {
            from_json(line).with_context(|| format!("bad {event} record"))
        }
        _ => Ok(None),
    }
}

fn from_json<'line, T: Deserialize<'line>>(line: &'line [u8]) -> Result<T> {
    serde_json::from_slice(line).map_err(|error| {
        // Its position is within the line, so "line 1" would mislead.
        let message = error.to_string();
        anyhow!("{}", message.split(" at line ").next().unwrap_or_default())
    })
}

/// Whether the text is the beginning of a record and no more.
fn is_cut(text: &[u8]) -> bool {
    let starts_right = text.starts_with(RECORD_START) || RECORD_START.starts_with(text);
    let unfinished = serde_json::from_slice::<serde_json::Value>(text);
    starts_right && unfinished.is_err_and(|error| error.is_eof())
}
