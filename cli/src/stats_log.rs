//! Reads a `CGC_STATS` log one record at a time, in constant memory.
//!
//! The log may still be growing, or have been cut by a crash, a full disk or rotation. A line that
//! is the start or the end of a record is counted and passed over; anything else that is no record
//! is an error with its line number. Unknown fields and events are left for later versions.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Deserializer, de};

const VERSION: u64 = 1;
/// Far more than any record needs. It bounds the memory spent on a file that is no log.
const MAX_LINE_BYTES: u64 = 64 * 1024;
const NO_LOG: &str = "not a cgc statistics log";
const RECORD_START: &[u8] = br#"{"version""#;

#[derive(Clone, Debug, Deserialize)]
pub struct Record {
    pub pid: u32,
    pub unix_ms: u64,
    /// Since the process started.
    #[serde(deserialize_with = "milliseconds")]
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
    #[serde(deserialize_with = "milliseconds")]
    pub pause_ms: f64,
    pub live_bytes: u64,
    /// Unreachable, and kept all the same. Older logs lack it.
    pub spared_bytes: Option<u64>,
    /// By this cycle.
    pub reclaimed_bytes: u64,
    pub heap_bytes: u64,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Skipped {
    pub cause: String,
    pub heap_bytes: u64,
}

/// What only the last record of a process tells; its other totals follow from the lines before.
#[derive(Clone, Debug, Deserialize)]
pub struct Exit {
    pub invalid_frees: u64,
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
    parsed_bytes: usize,
    line_number: u64,
    at_end: bool,
    cut_lines: u64,
    unknown_events: u64,
}

impl Reader<Box<dyn BufRead>> {
    /// The path `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self::new(Box::new(io::stdin().lock())));
        }
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self::new(Box::new(BufReader::new(file))))
    }
}

impl<R: BufRead> Reader<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            line: Vec::new(),
            parsed_bytes: 0,
            line_number: 0,
            at_end: false,
            cut_lines: 0,
            unknown_events: 0,
        }
    }

    /// How many incomplete records have been passed over so far.
    pub fn cut_lines(&self) -> u64 {
        self.cut_lines
    }

    /// How many records of other kinds have been passed over so far.
    pub fn unknown_events(&self) -> u64 {
        self.unknown_events
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        while self.parsed_bytes < self.line.len() || self.read_line()? {
            let opens_log = self.line_number == 1 && self.parsed_bytes == 0;
            let mut text = &self.line[self.parsed_bytes..];
            let mut parsed = parse(text);
            // A writer that appends after a cut continues the same line.
            if parsed.is_err()
                && let Some(next) = next_record_start(text)
            {
                text = &text[..next];
                parsed = parse(text);
            }
            self.parsed_bytes += text.len();
            match parsed {
                Ok(None) => self.unknown_events += u64::from(!trim(text).is_empty()),
                Ok(record) => return Ok(record),
                Err(_) if lacks_end(text) || opens_log && lacks_start(text) => self.cut_lines += 1,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        self.parsed_bytes = 0;
        // What a writer adds after an unfinished line is the rest of that line, not a new one.
        if self.at_end {
            return Ok(false);
        }
        self.line_number += 1;
        let mut input = self.input.by_ref().take(MAX_LINE_BYTES);
        let length = input.read_until(b'\n', &mut self.line)? as u64;
        self.at_end = !self.line.ends_with(b"\n");
        match self.line[..] {
            [0x1f, 0x8b, ..] | [0xfd, b'7', b'z', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
                bail!("the file is compressed; unpack it into `cgc report -`")
            }
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => bail!("the file is UTF-16; convert it to UTF-8"),
            _ => ensure!(length < MAX_LINE_BYTES, "{NO_LOG}: the line is too long"),
        }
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
    let line = trim(line);
    if line.is_empty() {
        return Ok(None);
    }
    ensure!(
        line.starts_with(b"{"),
        "{NO_LOG}: expected one JSON object a line"
    );
    let Envelope { version, event } = from_json(line).context(NO_LOG)?;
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

fn milliseconds<'de, D: Deserializer<'de>>(field: D) -> Result<f64, D::Error> {
    match f64::deserialize(field)? {
        time @ 0.0.. => Ok(time),
        time => Err(de::Error::custom(format!("a negative time, {time}"))),
    }
}

/// Drops white space, an editor's byte-order mark, and the zeros that a crash can leave.
fn trim(text: &[u8]) -> &[u8] {
    let mut text = text
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(text)
        .trim_ascii();
    while let [rest @ .., 0] = text {
        text = rest;
    }
    text
}

fn next_record_start(text: &[u8]) -> Option<usize> {
    let mut windows = text.windows(RECORD_START.len()).skip(1);
    windows
        .position(|window| window == RECORD_START)
        .map(|index| index + 1)
}

fn lacks_end(text: &[u8]) -> bool {
    let text = trim(text);
    let starts_right = text.starts_with(RECORD_START) || RECORD_START.starts_with(text);
    starts_right
        && serde_json::from_slice::<serde_json::Value>(text).is_err_and(|error| error.is_eof())
}

/// As `tail -c` leaves the first line: every record closes with a number.
fn lacks_start(text: &[u8]) -> bool {
    let text = trim(text);
    !text.contains(&b'{') && matches!(text, [b'}'] | [.., b'0'..=b'9', b'}'])
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOG: &[u8] = include_bytes!("../tests/fixtures/stats-v1.jsonl");

    /// The number of whole records and of cut ones.
    fn count(log: &[u8]) -> (usize, u64) {
        let mut reader = Reader::new(log);
        let records: Vec<Record> = reader.by_ref().collect::<Result<_>>().unwrap();
        (records.len(), reader.cut_lines())
    }

    fn records_ending_in(text: &[u8]) -> usize {
        text.iter().filter(|&&byte| byte == b'}').count()
    }

    #[test]
    fn reads_a_log_cut_at_any_byte_and_then_appended_to() {
        let last_line = LOG
            .split_inclusive(|&byte| byte == b'\n')
            .next_back()
            .unwrap();
        for cut in 1..LOG.len() {
            let head = &LOG[..cut];
            let whole = records_ending_in(head);
            let cut_lines = u64::from(!head.trim_ascii().ends_with(b"}"));
            assert_eq!(count(head), (whole, cut_lines), "cut at {cut}");
            assert_eq!(
                count(&[head, last_line].concat()),
                (whole + 1, cut_lines),
                "cut at {cut}"
            );
        }
    }

    #[test]
    fn reads_a_log_that_lost_its_first_bytes() {
        let first_end = LOG.iter().position(|&byte| byte == b'}').unwrap();
        for cut in 1..=first_end {
            assert_eq!(count(&LOG[cut..]), (records_ending_in(LOG) - 1, 1));
        }
    }

    #[test]
    fn passes_over_unknown_events_and_fields() {
        let log = String::from_utf8_lossy(LOG).replace("}\n", ",\"new\":{\"version\":9}}\r\n");
        let log = format!("\u{feff}{{\"version\":1,\"event\":\"new\"}}\n\n{log}");
        assert_eq!(count(log.as_bytes()), count(LOG));
    }
}
