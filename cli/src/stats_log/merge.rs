//! Reads several logs as one, in the order of their records' times.
//!
//! A file is open only from its first record's turn to its last, so a year of rotated logs takes
//! the memory of one. A record that two files hold, as while logrotate compresses, comes once.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::reader::{PassedOver, Reader, TANGLED};
use super::{Record, unpack};

const STANDARD_INPUT: &str = "-";

/// A record's time, and enough besides to tell it from any other.
type Stamp = (u64, u32, u64);

/// An iterator over the records of all the logs.
#[derive(Default)]
pub struct Logs {
    /// Each unfinished log with its next record, by that record's stamp and the log's position.
    waiting: BTreeMap<(Stamp, usize), (Record, Log)>,
    /// Complete once every record has been read.
    pub passed_over: PassedOver,
    /// The names of the logs that hold text, but no record.
    pub foreign: Vec<String>,
}

struct Log {
    position: usize,
    path: PathBuf,
    /// None while a file that has given its first record waits for its turn.
    reader: Option<Reader<Box<dyn BufRead>>>,
}

pub fn name_of(path: &Path) -> String {
    match path == Path::new(STANDARD_INPUT) {
        true => "standard input".to_owned(),
        false => path.display().to_string(),
    }
}

impl Logs {
    /// The path `-` is standard input.
    pub fn open(paths: &[PathBuf]) -> Result<Self> {
        // With a file for each process, as many are open as ran at once.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);

        let mut logs = Self::default();
        for (position, path) in paths.iter().enumerate() {
            if paths[..position].contains(path) {
                continue;
            }
            let mut reader = open(path)?;
            let Some(first) = reader.next() else {
                if reader.passed_over.other_lines + reader.passed_over.tangled_lines > 0 {
                    logs.foreign.push(name_of(path));
                }
                logs.passed_over += reader.passed_over;
                continue;
            };
            let can_reopen = path != Path::new(STANDARD_INPUT) && path.is_file();
            let log = Log {
                position,
                path: path.clone(),
                reader: (!can_reopen || paths.len() == 1).then_some(reader),
            };
            logs.wait(first, log)?;
        }
        let limit = match logs.passed_over.tangled_lines {
            0 => String::new(),
            _ => format!(" before {TANGLED}"),
        };
        ensure!(
            !logs.waiting.is_empty() || logs.foreign.is_empty(),
            "{}: not a cgc statistics log: no line holds a whole record{limit}; \
             `cgc run --stats FILE` writes one JSON object a line",
            logs.foreign.join(", ")
        );
        Ok(logs)
    }

    fn wait(&mut self, next: Result<Record>, log: Log) -> Result<()> {
        let record = next.with_context(|| name_of(&log.path))?;
        let stamp = (record.unix_ms, record.pid, record.elapsed_ms.to_bits());
        self.waiting.insert((stamp, log.position), (record, log));
        Ok(())
    }

    fn advance(&mut self, mut log: Log) -> Result<()> {
        let mut reader = match log.reader.take() {
            Some(reader) => reader,
            None => {
                let mut reader = open(&log.path)?;
                reader.next();
                reader
            }
        };
        let Some(next) = reader.next() else {
            self.passed_over += reader.passed_over;
            return Ok(());
        };
        log.reader = Some(reader);
        self.wait(next, log)
    }
}

impl Iterator for Logs {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        let ((stamp, _), (record, log)) = self.waiting.pop_first()?;
        let mut holders = vec![log];
        while let Some(copy) = self.waiting.first_entry().filter(|it| it.key().0 == stamp) {
            holders.push(copy.remove().1);
            self.passed_over.repeated_records += 1;
        }
        let advanced = holders.into_iter().try_for_each(|log| self.advance(log));
        Some(advanced.map(|()| record))
    }
}

fn open(path: &Path) -> Result<Reader<Box<dyn BufRead>>> {
    let name = name_of(path);
    let text = if path == Path::new(STANDARD_INPUT) {
        unpack::text_of(io::stdin())
    } else {
        ensure!(
            !path.is_dir(),
            "{name} is a directory; name the logs that are in it"
        );
        unpack::text_of(File::open(path).with_context(|| format!("cannot open {name}"))?)
    };
    Ok(Reader::new(text.context(name)?))
}
