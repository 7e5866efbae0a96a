//! Runs one workload once, in a process of its own. `workloads/driver.c` is the other end.

use std::env;
use std::ffi::{CString, c_char, c_int};
use std::fs::{File, Permissions};
use std::io::Write;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use nix::libc;
use serde::Deserialize;

use super::catalog::{Collector, Workload};
use crate::launch;

pub const WORD_BYTES: u64 = 8;
/// The hidden flag by which `cgc compare` becomes the precise build of the workloads.
pub const WORKER_FLAG: &str = "precise-worker";
const EXIT_OUT_OF_MEMORY: i32 = 3;

#[derive(Clone, Copy)]
pub enum Memory {
    /// Managed by a collector in so many words; `glibc` has no limit.
    Under(Collector, usize),
    /// Freed by the program, on libcgc.so's heap.
    FreedOnCgc,
}

impl Memory {
    pub const BASELINE: Self = Self::Under(Collector::Glibc, 0);
}

#[derive(Clone, Copy)]
pub enum Measure {
    /// With nothing to slow the run down.
    Time,
    TimeAndPauses,
    /// The bytes held, after every `interval` objects.
    Census {
        interval: u64,
    },
}

/// What every run of a workload must agree on.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
pub struct Work {
    pub checksum: u64,
    pub objects: u64,
    pub words: u64,
}

#[derive(Clone, Default, Deserialize)]
pub struct Report {
    pub work: Work,
    pub seconds: f64,
    pub collections: u64,
    pub major_collections: u64,
    pub max_pause_ns: u64,
    /// The requests that `quick-fit` served from its quick lists, tail and miscellaneous list.
    pub sources: [u64; 3],
    pub held_bytes: Vec<u64>,
}

/// Something that runs workloads.
pub trait Run {
    /// None if the workload ran out of memory.
    fn run(
        &self,
        workload: &Workload,
        rounds: u32,
        memory: Memory,
        measure: Measure,
    ) -> Result<Option<Report>>;
}

pub struct Runner {
    leaking: Embedded,
    freeing: Embedded,
    /// Present if a conservative collector is to be run.
    library: Option<PathBuf>,
}

impl Runner {
    pub fn new(library: Option<PathBuf>) -> Result<Self> {
        Ok(Self {
            leaking: Embedded::new(include_bytes!(concat!(env!("OUT_DIR"), "/leaking")))?,
            freeing: Embedded::new(include_bytes!(concat!(env!("OUT_DIR"), "/freeing")))?,
            library,
        })
    }

    fn command(&self, memory: Memory) -> Result<Command> {
        let library = || self.library.as_deref().context("libcgc.so was not located");
        match memory {
            Memory::Under(Collector::Precise(_), _) => {
                let mut command = isolated(Path::new("/proc/self/exe"), None)?;
                command.args(["compare", &format!("--{WORKER_FLAG}")]);
                Ok(command)
            }
            Memory::Under(Collector::Conservative(name), words) => {
                let mut command = isolated(&self.leaking.path(), Some(library()?))?;
                let cap = words as u64 * WORD_BYTES;
                command
                    .env("CGC_COLLECTOR", name)
                    .env("CGC_MAX_HEAP", cap.to_string());
                Ok(command)
            }
            Memory::Under(Collector::Glibc, _) => isolated(&self.freeing.path(), None),
            Memory::FreedOnCgc => isolated(&self.freeing.path(), Some(library()?)),
        }
    }
}

impl Run for Runner {
    fn run(
        &self,
        workload: &Workload,
        rounds: u32,
        memory: Memory,
        measure: Measure,
    ) -> Result<Option<Report>> {
        let (interval, time_pauses) = match measure {
            Measure::Time => (0, "0"),
            Measure::TimeAndPauses => (0, "1"),
            Measure::Census { interval } => (interval, "0"),
        };
        let (collector, words) = match memory {
            Memory::Under(Collector::Precise(name), words) => (name, words),
            _ => ("malloc", 0),
        };
        let output = self
            .command(memory)?
            .args([
                workload.name,
                &rounds.to_string(),
                &interval.to_string(),
                time_pauses,
            ])
            .args([collector, &words.to_string()])
            .output()
            .context("cannot start the workload")?;
        if output.status.code() == Some(EXIT_OUT_OF_MEMORY) {
            return Ok(None);
        }
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "the workload failed ({}) {}",
            output.status,
            complaint.trim()
        );
        serde_json::from_slice(&output.stdout)
            .map(Some)
            .context("cannot read the workload's report")
    }
}

/// A command that the user's own settings and preloads do not reach.
fn isolated(program: &Path, library: Option<&Path>) -> Result<Command> {
    let mut command = Command::new(program);
    command.env_clear();
    if let Some(library) = library {
        // cgc comes first in the list that this makes; the rest is what the user preloads.
        launch::preload(&mut command, library)?;
        let list = command.get_envs().find_map(|(_, list)| list);
        let first = list.and_then(|list| env::split_paths(list).next());
        command.env("LD_PRELOAD", first.unwrap_or_default());
    }
    Ok(command)
}

/// In memory where Linux can, since 3.17: that needs no directory in which programs may be run.
fn anonymous_file() -> Result<File> {
    let name = c"cgc-workload".as_ptr();
    // SAFETY: `name` is a C string. glibc has a function for this call only since 2.27.
    let descriptor = unsafe { libc::syscall(libc::SYS_memfd_create, name, libc::MFD_CLOEXEC) };
    if descriptor >= 0 {
        // SAFETY: the descriptor is new.
        return Ok(unsafe { File::from_raw_fd(descriptor.try_into()?) });
    }
    let file = tempfile::tempfile()?;
    file.set_permissions(Permissions::from_mode(0o700))?;
    Ok(file)
}

/// An executable in an anonymous file, which leaves nothing behind.
struct Embedded(File);

impl Embedded {
    fn new(contents: &[u8]) -> Result<Self> {
        let unpack = || -> Result<Self> {
            let mut writable = Self(anonymous_file()?);
            writable.0.write_all(contents)?;
            // Some kernels will not run a file that is open for writing.
            Ok(Self(File::open(writable.path())?))
        };
        unpack().context("cannot unpack the workloads")
    }

    fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }
}

/// Runs the precise build of the workloads in this process.
pub fn work(arguments: &[String]) -> Result<ExitCode> {
    unsafe extern "C" {
        fn workload_main(argc: c_int, argv: *const *const c_char) -> c_int;
    }
    let words = [WORKER_FLAG]
        .into_iter()
        .chain(arguments.iter().map(String::as_str));
    let words = words.map(CString::new).collect::<Result<Vec<_>, _>>()?;
    let argv: Vec<_> = words.iter().map(|word| word.as_ptr()).collect();
    // SAFETY: `argv` holds `argc` C strings that outlive the call, which only reads them.
    let status = unsafe { workload_main(argv.len().try_into()?, argv.as_ptr()) };
    Ok(ExitCode::from(u8::try_from(status)?))
}
