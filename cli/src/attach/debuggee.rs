//! A process that the user may debug, with or without the library.

use std::fmt::{self, Display, Formatter};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Result, anyhow};

use super::missing::Missing;
use super::threads::{Fields, Thread};
use crate::regular_file;
use crate::trace::{CodeFiles, printable};

pub struct Debuggee {
    pub id: i32,
    /// At most 15 bytes, and the process may have chosen it.
    pub name: String,
    /// The folder in /proc of a thread that has not ended, as the first may have.
    pub folder: PathBuf,
    /// Stays with this program: after an `exec`, or in another process of the same ID, it is empty.
    pub memory: File,
}

impl Display for Debuggee {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{} (process {})", printable(&self.name), self.id)
    }
}

impl Debuggee {
    /// May hang, and so needs a watchdog.
    pub fn open(id: i32) -> Result<Self> {
        let fields = Fields::read(format!("/proc/{id}").as_ref())
            .ok_or_else(|| Missing::Process.error(format!("there is no process {id}")))?;
        let id = fields.number("Tgid").map_or(id, |group| group as i32);
        let name = fs::read(format!("/proc/{id}/comm")).unwrap_or_default();
        let name = String::from_utf8_lossy(name.strip_suffix(b"\n").unwrap_or(&name)).into_owned();
        let who = format!("{} (process {id})", printable(&name));
        let ended = || Missing::Process.error(format!("{who} has ended"));
        let thread = Thread::all(id).into_iter().find(|it| !it.has_ended());
        let folder = match thread.ok_or_else(ended)? {
            thread if thread.id == id => PathBuf::from(format!("/proc/{id}")),
            thread => thread.folder,
        };
        // The files of a process that is ending belong to root.
        let program = || fs::read_link(folder.join("exe"));
        let has_no_program = || program().is_err_and(|it| it.kind() == ErrorKind::NotFound);
        let path = folder.join("mem");
        let memory = File::options().read(true).write(true).open(&path);
        let memory = memory.or_else(|_| File::open(&path)).map_err(|error| match error.kind() {
            _ if has_no_program() => ended(),
            ErrorKind::PermissionDenied => anyhow!(
                "permission denied: only those who may debug {who} may ask it. That takes root if \
                 it is another user's or has changed user, or if kernel.yama.ptrace_scope is not 0"
            ),
            _ => anyhow!("cannot read the memory of {who}: {error}"),
        })?;
        Ok(Self {
            id,
            name,
            folder,
            memory,
        })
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

    pub fn code_files(&self) -> CodeFiles {
        let folder = &self.folder;
        let mappings = self.mapped_files().into_iter().flatten();
        let code = mappings.filter(|(_, permissions, _)| permissions == "r-xp");
        let program = fs::read_link(folder.join("exe")).unwrap_or_default();
        let files = code.filter_map(|(range, _, path)| {
            // Only root may open the first.
            let mapped = format!("map_files/{:x}-{:x}", range.start, range.end);
            let way = if program.as_os_str() == &*path {
                "exe"
            } else {
                &mapped
            };
            let file = regular_file::open(folder.join(way)).ok()?;
            Some((
                path.strip_suffix(" (deleted)").unwrap_or(&path).into(),
                file,
            ))
        });
        CodeFiles {
            open: files.collect(),
            root: Some(folder.join("root")),
        }
    }
}
