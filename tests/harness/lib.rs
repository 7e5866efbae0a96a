//! Runs programs under the preloaded library and judges them from outside: by exit status,
//! output, peak memory and the statistics log.

mod build;
mod outcome;
mod run;
mod stats;

pub use build::{Build, library, plugin};
pub use outcome::Outcome;
pub use run::Run;
pub use stats::Stats;

use anyhow::{Context, Result};
use std::io::Write;
use std::path::{Path, PathBuf};

pub const MIB: u64 = 1 << 20;

pub const COLLECTORS: [&str; 2] = ["mark-dont-sweep", "mark-sweep"];

/// The peak allowed to a program that keeps little and leaks 256 MiB or more.
pub const BOUNDED: u64 = 128 * MIB;

/// Resolves a path given from the top of the repository.
pub fn in_repository(path: impl AsRef<Path>) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path.as_ref())
}

/// The libc that the test programs run on.
pub fn glibc_file() -> Result<PathBuf> {
    let maps = std::fs::read_to_string("/proc/self/maps")?;
    let mut files = maps.lines().filter_map(|line| line.rsplit(' ').next());
    let libc = files.find(|file| file.ends_with("/libc.so.6") || file.contains("/libc-2."));
    Ok(libc.context("no libc is mapped")?.into())
}

/// The files of a folder of the repository that have this extension, sorted, with their stems.
pub fn files_in(folder: &str, extension: &str) -> Result<Vec<(String, PathBuf)>> {
    let mut files = Vec::new();
    for entry in in_repository(folder).read_dir()? {
        let path = entry?.path();
        if path.extension().is_some_and(|found| found == extension) {
            let stem = path.file_stem().unwrap_or_default();
            files.push((stem.to_string_lossy().into_owned(), path));
        }
    }
    files.sort();
    Ok(files)
}

/// Runs `check` once for each collector and names the one that failed.
pub fn with_each_collector(mut check: impl FnMut(&str) -> Result<()>) -> Result<()> {
    COLLECTORS
        .into_iter()
        .try_for_each(|name| check(name).with_context(|| format!("under {name}")))
}

/// Whether the programs themselves are being validated, on glibc's allocator.
pub fn on_glibc() -> bool {
    std::env::var_os("TEST_LIBCGC").is_some_and(|library| library == "none")
}

/// Says so where a test cannot be made for want of something, or with `TEST_STRICT` fails.
pub fn has(is_there: bool, what: &str) -> bool {
    if !is_there {
        let is_strict = std::env::var_os("TEST_STRICT").is_some();
        assert!(!is_strict, "this test needs {what}");
        // The test runner captures only the printing macros.
        let _ = writeln!(std::io::stderr(), "NOT TESTED: this test needs {what}");
    }
    is_there
}
