//! Finds the records in lines of text, one at a time and in constant memory.
//!
//! A record is a JSON object wherever it stands in a line, so no logger's prefix needs to be known.
//! It may also be quoted in a logger's own JSON. The text may still be growing, or have been cut by
//! a crash, a full disk or rotation. What is no record is counted and passed over, but a whole
//! record that cannot be understood is an error with its line number.

use std::collections::VecDeque;
use std::io::{BufRead, Read};
use std::ops::AddAssign;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::{Deserializer, Value};

use super::Record;

const VERSION: u64 = 1;
/// A longer line is read in pieces, which bounds the memory spent on a file that is no log.
const MAX_LINE_BYTES: u64 = 1 << 20;
/// Each brace may start a search to the end of the line, so nested ones would take quadratic time.
const MAX_FALSE_STARTS: u32 = 100;
pub const TANGLED: &str = "more than 100 opening braces that start no JSON value";
const RECORD_START: &[u8] = br#"{"version":1,"event":""#;
const QUOTED_START: &[u8] = br#"{\"version\""#;

/// Counts of what a report leaves out.
#[derive(Clone, Copy, Default)]
pub struct PassedOver {
    pub cut_records: u64,
    /// Of kinds that a later version writes.
    pub unknown_records: u64,
    pub repeated_records: u64,
    pub other_lines: u64,
    pub tangled_lines: u64,
}

impl AddAssign for PassedOver {
    fn add_assign(&mut self, more: Self) {
        self.cut_records += more.cut_records;
        self.unknown_records += more.unknown_records;
        self.repeated_records += more.repeated_records;
        self.other_lines += more.other_lines;
        self.tangled_lines += more.tangled_lines;
    }
}

pub struct Reader<R> {
    input: R,
    line_number: u64,
    starts_line: bool,
    at_end: bool,
    /// In this line.
    false_starts: u32,
    found: VecDeque<Record>,
    pub passed_over: PassedOver,
}

impl<R: BufRead> Reader<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            line_number: 0,
            starts_line: true,
            at_end: false,
            false_starts: 0,
            found: VecDeque::new(),
            passed_over: PassedOver::default(),
        }
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        let mut line = Vec::new();
        while self.found.is_empty() && !self.at_end {
            line.clear();
            let mut input = self.input.by_ref().take(MAX_LINE_BYTES);
            let length = input.read_until(b'\n', &mut line)? as u64;
            self.line_number += u64::from(self.starts_line);
            if self.starts_line {
                self.false_starts = 0;
            }
            self.starts_line = line.ends_with(b"\n");
            // What a writer adds after an unfinished line is the rest of that line, not a new one.
            self.at_end = !self.starts_line && length < MAX_LINE_BYTES;
            self.read_line(trim(&line))
                .with_context(|| format!("line {}", self.line_number))?;
        }
        Ok(self.found.pop_front())
    }

    fn read_line(&mut self, line: &[u8]) -> Result<()> {
        if line.is_empty() || self.search_text(line)? {
            return Ok(());
        }
        match RECORD_START.starts_with(line) || self.line_number == 1 && lacks_start(line) {
            true => self.passed_over.cut_records += 1,
            false => self.passed_over.other_lines += 1,
        }
        Ok(())
    }

    /// Takes the records in `text`, and tells whether it held any, whole or not.
    fn search_text(&mut self, mut text: &[u8]) -> Result<bool> {
        let mut held_any = false;
        while let Some(start) = text.iter().position(|&byte| byte == b'{') {
            if self.false_starts > MAX_FALSE_STARTS {
                return Ok(true);
            }
            text = &text[start..];
            if text.starts_with(QUOTED_START) {
                // In a string that is no part of a JSON line, as in logfmt.
                let unquoted = String::from_utf8_lossy(text).replace('\\', "");
                return Ok(self.search_text(unquoted.as_bytes())? || held_any);
            }
            let mut values = Deserializer::from_slice(text).into_iter::<Value>();
            if let Some(Ok(object)) = values.next() {
                held_any |= self.search_value(&object)?;
                text = &text[values.byte_offset()..];
            } else {
                // A writer that appends after a cut continues the same line.
                let was_cut = starts_like_a_record(text);
                self.passed_over.cut_records += u64::from(was_cut);
                held_any |= was_cut;
                self.false_starts += 1;
                self.passed_over.tangled_lines += u64::from(self.false_starts > MAX_FALSE_STARTS);
                text = &text[1..];
            }
        }
        Ok(held_any)
    }

    fn search_value(&mut self, value: &Value) -> Result<bool> {
        match value {
            Value::String(text) => self.search_text(text.as_bytes()),
            Value::Array(items) => match Vec::<u8>::deserialize(value) {
                // So the journal gives a message with control characters.
                Ok(bytes) => self.search_text(&bytes),
                Err(_) => items
                    .iter()
                    .try_fold(false, |held, item| Ok(self.search_value(item)? || held)),
            },
            Value::Object(_) if self.take_record(value)? => Ok(true),
            Value::Object(fields) => {
                // A logger may repeat its message in a second field, so the first one counts.
                for field in fields.values() {
                    if self.search_value(field)? {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
            _ => Ok(false),
        }
    }

    /// False for another program's object, which may well have a version and an event.
    fn take_record(&mut self, object: &Value) -> Result<bool> {
        let Some((version, event)) = object.get("version").zip(object["event"].as_str()) else {
            return Ok(false);
        };
        if object.get("collector").is_none() && event != "collection" {
            return Ok(false);
        }
        if version.as_u64() != Some(VERSION) {
            bail!("the log has format version {version}, and this cgc reads version {VERSION}");
        }
        match event {
            "collection" | "skipped" | "exit" => self.found.push_back(
                Record::deserialize(object).with_context(|| format!("bad {event} record"))?,
            ),
            // The next collection repeats its total.
            "spill" => {}
            _ => self.passed_over.unknown_records += 1,
        }
        Ok(true)
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_record().transpose()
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

/// Whether `text` opens as a record does, up to its end or the next record. A lone brace at the end
/// of a line is too common to count.
fn starts_like_a_record(text: &[u8]) -> bool {
    let pairs = text.iter().zip(RECORD_START);
    let shared = pairs.take_while(|(byte, wanted)| byte == wanted).count();
    shared == RECORD_START.len()
        || shared == text.len() && shared > 1
        || text[shared..].starts_with(RECORD_START)
}

/// As `tail -c` leaves the first line: every record closes with a number.
fn lacks_start(text: &[u8]) -> bool {
    !text.contains(&b'{') && matches!(text, [b'}'] | [.., b'0'..=b'9', b'}'])
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOG: &[u8] = include_bytes!("../../tests/fixtures/stats-v1.jsonl");

    /// The number of whole records and of cut ones.
    fn count(log: &[u8]) -> (usize, u64) {
        let mut reader = Reader::new(log);
        let records: Vec<Record> = reader.by_ref().collect::<Result<_>>().unwrap();
        (records.len(), reader.passed_over.cut_records)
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
