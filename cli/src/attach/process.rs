//! A process with the library, and its memory. Nothing that is read from it is trusted.

use std::fmt::{self, Display, Formatter};
use std::io::ErrorKind;
use std::ops::Deref;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use cgc_abi::panel::{MAGIC, TEXT_BYTES, VERSION, word};

use super::debuggee::Debuggee;
use super::missing::Missing;
use super::watchdog::{READ_PATIENCE, within};
use crate::trace::printable;

/// The library's initialized data is far smaller.
const LARGEST_DATA: u64 = 64 << 10;

pub type Panel = [u64; word::END];

pub struct Process {
    debuggee: Debuggee,
    panel: u64,
}

impl Deref for Process {
    type Target = Debuggee;

    fn deref(&self) -> &Debuggee {
        &self.debuggee
    }
}

impl Display for Process {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.debuggee.fmt(out)
    }
}

impl Process {
    pub fn open(id: i32) -> Result<Self> {
        within(READ_PATIENCE, format!("process {id}"), || {
            let debuggee = Debuggee::open(id)?;
            let mut process = Self { debuggee, panel: 0 };
            process.panel = process.find_panel().map_err(|error| process.blame(error))?;
            Ok(process)
        })
    }

    /// Looks in memory and not in the library's file, which may have been renamed or replaced.
    fn find_panel(&self) -> Result<u64> {
        let mut files = self
            .mapped_files()
            .with_context(|| format!("cannot list the mappings of {self}"))?;
        let is_named = |path: &str| {
            path.rsplit('/')
                .next()
                .is_some_and(|it| it.contains("libcgc."))
        };
        files.retain(|(range, permissions, path)| {
            permissions == "rw-p"
                && range.end - range.start <= LARGEST_DATA
                && !path.starts_with("/dev/zero")
        });
        files.sort_by_key(|(_, _, path)| !is_named(path));
        let mut is_starting = false;
        for (range, ..) in &files {
            let words = self.words(range.start, (range.end - range.start) as usize / 8);
            let words = words.unwrap_or_default();
            for (address, start) in range
                .clone()
                .step_by(8)
                .zip(words.windows(word::ADDRESS + 1))
            {
                if start[word::MAGIC] == MAGIC && start[word::ADDRESS] == address {
                    ensure!(
                        start[word::VERSION] == VERSION,
                        "{self} has another version of the library, with interface {} and not {}; \
                         use the cgc command that came with it",
                        start[word::VERSION],
                        VERSION
                    );
                    return Ok(address);
                }
                is_starting |= start == [MAGIC, VERSION, 0];
            }
        }
        match files.first().filter(|(_, _, path)| is_named(path)) {
            Some(_) if is_starting => Err(Missing::Library.error(format!("the library has not yet started in {self}"))),
            Some((_, _, path)) => bail!(
                "{self} has an older version of the library, {}, which cannot be asked; \
                 restart it with this one",
                printable(path)
            ),
            None => Err(Missing::Library.error(format!(
                "{self} does not have the library; start it with cgc run, or with libcgc.so in LD_PRELOAD. \
                 As it is, `cgc scan {}` explains its memory",
                self.id
            ))),
        }
    }

    fn gone(&self) -> Error {
        Missing::Process.error(format!("{self} has ended, or runs another program"))
    }

    /// Whatever fails in a process that has gone fails for that reason.
    pub(super) fn blame(&self, error: Error) -> Error {
        // Reading where nothing is mapped is an error for as long as there is any memory.
        match self.memory.read_at(&mut [0], 0) {
            Ok(0) => self.gone(),
            _ => error,
        }
    }

    pub(super) fn read(&self, address: u64, into: &mut [u8]) -> Result<()> {
        (self.memory.read_exact_at(into, address)).map_err(|_| self.gone())
    }

    pub(super) fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.memory
            .write_all_at(bytes, address)
            .map_err(|error| match error.kind() {
                ErrorKind::WriteZero => self.gone(),
                _ => anyhow!("cannot write to the memory of {self}: {error}"),
            })
    }

    pub(super) fn words(&self, address: u64, count: usize) -> Result<Vec<u64>> {
        let mut words = vec![[0; 8]; count];
        self.read(address, words.as_flattened_mut())?;
        Ok(words.into_iter().map(u64::from_le_bytes).collect())
    }

    /// Up to `length` bytes, or to a NUL.
    pub(super) fn text(&self, address: u64, length: u64) -> Result<String> {
        let mut bytes = vec![0; TEXT_BYTES.min(length as usize)];
        let length = self
            .memory
            .read_at(&mut bytes, address)
            .map_err(|_| self.gone())?;
        let text = bytes[..length].split(|&byte| byte == 0).next();
        Ok(String::from_utf8_lossy(text.unwrap_or_default()).into_owned())
    }

    pub(super) fn panel(&self) -> Result<Panel> {
        Ok(self.words(self.panel, word::END)?[..].try_into()?)
    }

    pub(super) fn set(&self, index: usize, value: u64) -> Result<()> {
        self.write(self.panel + 8 * index as u64, &value.to_le_bytes())
    }
}
