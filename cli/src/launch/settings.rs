//! The library's settings as flags. A flag overrides its `CGC_*` variable. Values are checked
//! here, because the library would only warn and carry on.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cgc_abi::settings::{self as grammar, MAX_MARKERS, is_off, is_on};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use nix::sys::statfs::{FsType, TMPFS_MAGIC, statfs};
use nix::unistd::{AccessFlags, access};

const EXPECTED_SIZE: &str = "expected a size, such as 1048576, 64M or 2GiB, or off";

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Settings")]
pub struct Settings {
    /// The collector; none, or off, leaves only the allocator [CGC_COLLECTOR]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    #[arg(value_parser = collector())]
    pub collector: Option<String>,

    /// Until a freed block is unreachable, quarantine keeps it empty and ignore keeps it intact [CGC_FREE]
    #[arg(long, value_name = "MODE", ignore_case = true, value_parser = ["honor", "quarantine", "ignore"])]
    pub free: Option<String>,

    /// Heap growth over live data before the next collection [CGC_GROWTH]
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    pub growth: Option<usize>,

    /// Cap the heap, as in 64M, 2GiB or off; past it malloc returns NULL [CGC_MAX_HEAP]
    #[arg(long, value_name = "SIZE", value_parser = cap)]
    pub max_heap: Option<String>,

    /// Collect after every SIZE allocated (on is 1M), and poison what is reclaimed [CGC_STRESS]
    #[arg(long, value_name = "SIZE", value_parser = size_or_switch)]
    pub stress: Option<String>,

    /// Keep up to SIZE of rare garbage, in case its pointers are hidden; off keeps none [CGC_SPARE]
    #[arg(long, value_name = "SIZE", value_parser = size_or_switch)]
    pub spare: Option<String>,

    /// Keep memory that is no longer written in unnamed files in DIR, unencrypted [CGC_SPILL]
    #[arg(long, value_name = "DIR")]
    pub spill: Option<PathBuf>,

    /// Cap the size of those files, as in 20G or off [CGC_SPILL_MAX]
    #[arg(long, value_name = "SIZE", value_parser = cap)]
    pub spill_max: Option<String>,

    /// Append statistics to FILE (%p is the pid), or print a summary with stderr or on [CGC_STATS]
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,

    /// With aligned, packed and tagged pointers do not count [CGC_POINTERS]
    #[arg(long, value_name = "SHAPE", ignore_case = true, value_parser = ["any", "aligned"])]
    pub pointers: Option<String>,

    /// How to mark: beside the program where that helps, with all threads stopped, or in a forked snapshot [CGC_MARKING]
    #[arg(long, value_name = "WAY", ignore_case = true, value_parser = ["auto", "stopped", "snapshot", "concurrent"])]
    pub marking: Option<String>,

    /// Threads that mark a large heap; off is one [CGC_MARKERS]
    #[arg(long, value_name = "COUNT", value_parser = markers)]
    pub markers: Option<String>,

    /// Never reclaim what these libraries or functions allocate [CGC_KEEP]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    pub keep: Vec<String>,
}

impl Settings {
    /// Sets the variable of each flag that was given.
    pub fn apply(&self, command: &mut Command) -> Result<()> {
        let keep = self.keep.join(",");
        ensure!(
            !is_on(keep.as_bytes()),
            "--keep takes the names of functions and libraries; if {keep} is one, put a comma after it"
        );
        let variables = [
            ("CGC_COLLECTOR", self.collector.clone()),
            ("CGC_FREE", self.free.clone()),
            ("CGC_GROWTH", self.growth.map(|value| value.to_string())),
            ("CGC_MAX_HEAP", self.max_heap.clone()),
            ("CGC_STRESS", self.stress.clone()),
            ("CGC_SPARE", self.spare.clone()),
            ("CGC_SPILL_MAX", self.spill_max.clone()),
            ("CGC_POINTERS", self.pointers.clone()),
            ("CGC_MARKING", self.marking.clone()),
            ("CGC_MARKERS", self.markers.clone()),
            ("CGC_KEEP", (!self.keep.is_empty()).then_some(keep)),
        ];
        for (name, value) in variables {
            if let Some(value) = value {
                command.env(name, value);
            }
        }
        if let Some(spill) = &self.spill {
            let directory = spill_directory(spill)
                .with_context(|| format!("cannot spill to {}", spill.display()))?;
            command.env("CGC_SPILL", directory);
        }
        if let Some(stats) = &self.stats {
            let destination = stats_destination(stats)
                .with_context(|| format!("cannot write statistics to {}", stats.display()))?;
            command.env("CGC_STATS", destination);
        }
        Ok(())
    }

    /// The list that `CGC_KEEP` will hold, by the flag or else the variable; empty if it is off.
    pub fn kept(&self) -> String {
        let list = match self.keep.is_empty() {
            true => env::var("CGC_KEEP").unwrap_or_default(),
            false => self.keep.join(","),
        };
        match is_off(list.as_bytes()) {
            true => String::new(),
            false => list,
        }
    }

    /// A value of `CGC_KEEP`. A comma keeps a lone name such as `yes` from being read as a switch.
    pub fn keep_list(names: &[String]) -> String {
        let list = names.join(",");
        match is_switch(list.as_bytes()) {
            true => list + ",",
            false => list,
        }
    }
}

fn is_switch(value: &[u8]) -> bool {
    is_off(value) || is_on(value)
}

/// Made absolute, for the sake of children that start elsewhere.
fn spill_directory(given: &Path) -> Result<PathBuf> {
    const RAMFS_MAGIC: FsType = FsType(0x8584_58F6);
    let word = given.as_os_str().as_bytes();
    if is_off(word) {
        return Ok(given.into());
    }
    ensure!(!is_on(word), "name a directory, such as /var/tmp");
    let directory = path::absolute(given)?;
    ensure!(directory.metadata()?.is_dir(), "it is not a directory");
    access(&directory, AccessFlags::W_OK | AccessFlags::X_OK)?;
    ensure!(
        ![TMPFS_MAGIC, RAMFS_MAGIC].contains(&statfs(&directory)?.filesystem_type()),
        "it is on tmpfs or ramfs, which are memory themselves"
    );
    Ok(directory)
}

/// A file's path is made absolute, so that children that change directory share the file.
fn stats_destination(stats: &Path) -> Result<OsString> {
    let word = stats.as_os_str().as_bytes();
    if word.eq_ignore_ascii_case(b"stderr") || is_switch(word) {
        return Ok(stats.into());
    }
    let file = path::absolute(stats)?;
    ensure!(!file.is_dir(), "it is a directory");
    // Not created here: a program that drops privileges may be the one that should own it.
    let existing = file.ancestors().take(2).find(|path| path.exists());
    access(existing.context("no such directory")?, AccessFlags::W_OK)?;
    if stats.is_absolute() {
        return Ok(file.into());
    }
    // A percent sign in the directory's name is no pattern.
    let directory = env::current_dir()?.into_os_string().into_vec();
    let parts: Vec<_> = directory.split(|&byte| byte == b'%').collect();
    let directory = OsString::from_vec(parts.join(&b"%%"[..]));
    Ok(path::absolute(Path::new(&directory).join(stats))?.into())
}

fn percent(text: &str) -> Result<usize, &'static str> {
    grammar::percent(text.as_bytes()).ok_or("expected a whole percentage from 1 to 100000")
}

/// Every spelling of off becomes `none`.
fn collector() -> impl TypedValueParser<Value = String> {
    let names = [
        PossibleValue::new("mark-dont-sweep").aliases(grammar::ON),
        PossibleValue::new("mark-sweep"),
        PossibleValue::new("none").aliases(grammar::OFF),
    ];
    PossibleValuesParser::new(names).map(|name| match is_off(name.as_bytes()) {
        true => "none".to_owned(),
        false => name,
    })
}

fn markers(text: &str) -> Result<String, &'static str> {
    match grammar::count(text.as_bytes(), MAX_MARKERS) {
        Some(count) => Ok(count.to_string()),
        None if is_switch(text.as_bytes()) => Ok(text.to_owned()),
        None => Err("expected a number of threads from 1 to 64, on or off"),
    }
}

fn cap(text: &str) -> Result<String, &'static str> {
    match grammar::cap(text.as_bytes()) {
        Some(cap) => Ok(cap.map_or("off".to_owned(), |bytes| bytes.to_string())),
        None if is_on(text.as_bytes()) => Err("a cap needs a size, such as 64M or 2GiB"),
        None => Err(EXPECTED_SIZE),
    }
}

/// A size is passed on in bytes, which a library of any release can read.
fn size_or_switch(text: &str) -> Result<String, &'static str> {
    match grammar::size(text.as_bytes()) {
        Some(bytes) => Ok(bytes.to_string()),
        None if is_switch(text.as_bytes()) => Ok(text.to_owned()),
        None => Err(EXPECTED_SIZE),
    }
}
