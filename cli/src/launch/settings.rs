//! The library's settings as flags. A flag overrides its `CGC_*` variable. Values are checked
//! here, because the library would only warn and carry on with its default.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::unistd::{AccessFlags, access};

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Settings")]
pub struct Settings {
    /// The collector; none leaves only the allocator [CGC_COLLECTOR]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    #[arg(value_parser = ["mark-dont-sweep", "mark-sweep", "none"])]
    pub collector: Option<String>,

    /// Until a freed block is unreachable, quarantine keeps it empty and ignore keeps it intact [CGC_FREE]
    #[arg(long, value_name = "MODE", ignore_case = true, value_parser = ["honor", "quarantine", "ignore"])]
    pub free: Option<String>,

    /// Heap growth over live data before the next collection [CGC_GROWTH]
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    pub growth: Option<u32>,

    /// Cap the heap, as in 64M or 2GiB; past it malloc returns NULL [CGC_MAX_HEAP]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub max_heap: Option<u64>,

    /// Collect after every SIZE allocated, and poison what is reclaimed [CGC_STRESS]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub stress: Option<u64>,

    /// Keep up to SIZE of rare garbage, in case its pointers are hidden; 0 keeps none [CGC_SPARE]
    #[arg(long, value_name = "SIZE", value_parser = size_or_zero)]
    pub spare: Option<u64>,

    /// Append statistics to FILE (%p is the pid), or print a summary with stderr [CGC_STATS]
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,

    /// With aligned, packed and tagged pointers do not count [CGC_POINTERS]
    #[arg(long, value_name = "SHAPE", ignore_case = true, value_parser = ["any", "aligned"])]
    pub pointers: Option<String>,

    /// Threads that mark a large heap [CGC_MARKERS]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=64))]
    pub markers: Option<u32>,

    /// Never reclaim what these libraries or functions allocate [CGC_KEEP]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    pub keep: Vec<String>,
}

impl Settings {
    /// Sets the variable of each flag that was given.
    pub fn apply(&self, command: &mut Command) -> Result<()> {
        let variables = [
            ("CGC_COLLECTOR", self.collector.clone()),
            ("CGC_FREE", self.free.clone()),
            ("CGC_GROWTH", self.growth.map(|value| value.to_string())),
            ("CGC_MAX_HEAP", self.max_heap.map(|size| size.to_string())),
            ("CGC_STRESS", self.stress.map(|size| size.to_string())),
            ("CGC_SPARE", self.spare.map(|size| size.to_string())),
            ("CGC_POINTERS", self.pointers.clone()),
            ("CGC_MARKERS", self.markers.map(|count| count.to_string())),
            (
                "CGC_KEEP",
                (!self.keep.is_empty()).then(|| self.keep.join(",")),
            ),
        ];
        for (name, value) in variables {
            if let Some(value) = value {
                command.env(name, value);
            }
        }
        if let Some(stats) = &self.stats {
            let destination = stats_destination(stats)
                .with_context(|| format!("cannot write statistics to {}", stats.display()))?;
            command.env("CGC_STATS", destination);
        }
        Ok(())
    }
}

/// A file's path is made absolute, so that children that change directory share the file.
fn stats_destination(stats: &Path) -> Result<OsString> {
    if stats.as_os_str().eq_ignore_ascii_case("stderr") {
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

fn percent(text: &str) -> Result<u32, &'static str> {
    let digits = text.trim().trim_end_matches('%').trim_end();
    let percent = digits
        .parse()
        .ok()
        .filter(|percent| (1..=100_000).contains(percent));
    percent.ok_or("expected a whole percentage from 1 to 100000")
}

fn size(text: &str) -> Result<u64, &'static str> {
    let bytes = size_or_zero(text).ok().filter(|&bytes| bytes > 0);
    bytes.ok_or("expected a size above 0, such as 1048576, 64M or 2GiB")
}

/// Units are powers of 1024 however they are spelled, as in the library.
fn size_or_zero(text: &str) -> Result<u64, &'static str> {
    const EXPECTED: &str = "expected a size, such as 1048576, 64M or 2GiB";
    let text = text.trim().to_ascii_lowercase();
    let number = text.trim_end_matches(char::is_alphabetic);
    let shift = match &text[number.len()..] {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return Err(EXPECTED),
    };
    let bytes = number.trim_end().parse::<f64>().or(Err(EXPECTED))? * (1u64 << shift) as f64;
    let in_range = (0.0..i64::MAX as f64).contains(&bytes);
    in_range.then_some(bytes as u64).ok_or(EXPECTED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_sizes_as_people_write_them() {
        assert_eq!(size("4096"), Ok(4096));
        assert_eq!(size(" 64m "), Ok(64 << 20));
        assert_eq!(size("1.5 GiB"), Ok(3 << 29));
        assert_eq!(size_or_zero("0"), Ok(0));
        for bad in ["", "0", "-1M", "M", "12 parsecs", "1,5G", "99999999999T"] {
            assert!(size(bad).is_err(), "{bad:?}");
        }
    }
}
