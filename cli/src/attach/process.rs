//! A process with the library, and its memory. Nothing that is read from it is trusted.

use std::fmt::{self, Display, Formatter};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use cgc_abi::panel::{MAGIC, TEXT_BYTES, VERSION, word};

use super::threads::{Fields, Thread};
use super::watchdog::{READ_PATIENCE, within};
use crate::trace::printable;

/// The library's initialized data is far smaller.
const LARGEST_DATA: u64 = 64 << 10;

pub type Panel = [u64; word::END];

pub struct Process {
    pub id: i32,
    /// At most 15 bytes, and the process may have chosen it.
    pub name: String,
    /// The folder in /proc of a thread that has not ended, as the first may have.
    pub(super) folder: PathBuf,
    /// Stays with this program: after an `exec`, or in another process of the same ID, it is empty.
    memory: File,
    panel: u64,
}

impl Display for Process {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{} (process {})", printable(&self.name), self.id)
    }
}

impl Process {
    pub fn open(id: i32) -> Result<Self> {
        within(READ_PATIENCE, format!("process {id}"), || {
            Self::open_or_hang(id)
        })
    }

    fn open_or_hang(id: i32) -> Result<Self> {
        let fields = Fields::read(format!("/proc/{id}").as_ref())
            .with_context(|| format!("there is no process {id}"))?;
        let id = fields.number("Tgid").map_or(id, |group| group as i32);
        let name = fs::read(format!("/proc/{id}/comm")).unwrap_or_default();
        let name = String::from_utf8_lossy(name.strip_suffix(b"\n").unwrap_or(&name)).into_owned();
        let who = format!("{} (process {id})", printable(&name));
        let thread = Thread::all(id).into_iter().find(|it| !it.has_ended());
        let folder = match thread.with_context(|| format!("{who} has ended"))? {
            thread if thread.id == id => PathBuf::from(format!("/proc/{id}")),
            thread => thread.folder,
        };
        let path = folder.join("mem");
        let memory = File::options().read(true).write(true).open(&path);
        let memory = memory.or_else(|_| File::open(&path)).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => anyhow!(
                "permission denied: only those who may debug {who} may ask it. That takes root if \
                 it is another user's or has changed user, or if kernel.yama.ptrace_scope is not 0"
            ),
            _ => anyhow!("cannot read the memory of {who}: {error}"),
        })?;
        let mut process = Self {
            id,
            name,
            folder,
            memory,
            panel: 0,
        };
        process.panel = process.find_panel()?;
        Ok(process)
    }

    /// The mappings of files, each with its permissions and path.
    pub(super) fn mapped_files(&self) -> io::Result<Vec<(Range<u64>, String, String)>> {
        let maps = fs::read(self.folder.join("maps"))?;
        let parse = |line: &str| {
            let mut fields = line.split(' ');
            let (start, end) = fields.next()?.split_once('-')?;
            let [start, end] = [start, end].map(|bound| u64::from_str_radix(bound, 16).ok());
            let path = &line[line.find('/')?..];
            Some((start?..end?, fields.next()?.into(), path.into()))
        };
        Ok(String::from_utf8_lossy(&maps)
            .lines()
            .filter_map(parse)
            .collect())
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
            Some(_) if is_starting => bail!("the library has not yet started in {self}"),
            Some((_, _, path)) => bail!(
                "{self} has an older version of the library, {}, which cannot be asked; \
                 restart it with this one",
                printable(path)
            ),
            None => bail!(
                "{self} does not have the library; start it with cgc run, or with libcgc.so in LD_PRELOAD"
            ),
        }
    }

    fn gone(&self) -> String {
        format!("{self} has ended, or runs another program")
    }

    pub(super) fn read(&self, address: u64, into: &mut [u8]) -> Result<()> {
        (self.memory.read_exact_at(into, address)).map_err(|_| anyhow!(self.gone()))
    }

    pub(super) fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.memory
            .write_all_at(bytes, address)
            .map_err(|error| match error.kind() {
                ErrorKind::WriteZero => anyhow!(self.gone()),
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
            .with_context(|| self.gone())?;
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
