//! Some runtimes carve their objects from private pools, where a leak is out of the collector's
//! sight. These switches send the pools to `malloc`. docs/command.md says which are left out.

use std::env;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

const PYTHON: &str = "PYTHONMALLOC";
const SWITCHES: [(&str, &str); 3] = [
    (PYTHON, "malloc"),
    ("G_SLICE", "always-malloc"),
    ("GLIBCXX_FORCE_NEW", "1"),
];

/// Sets each switch that the user has not. `binary` is what the kernel loads for the command.
pub fn send_to_malloc(command: &mut Command, binary: &Path) {
    let words: Vec<OsString> = command.get_args().map(OsString::from).collect();
    for (name, value) in SWITCHES {
        let would_harm = name == PYTHON
            && (asks_for_development_mode(&words) || may_run_free_threaded_python(binary, &words));
        if env::var_os(name).is_none() && !would_harm {
            command.env(name, value);
        }
    }
}

/// That mode chooses Python's checking allocator, unless `PYTHONMALLOC` is set.
fn asks_for_development_mode(words: &[OsString]) -> bool {
    env::var_os("PYTHONDEVMODE").is_some_and(|value| !value.is_empty())
        || words.iter().any(|word| word == "-Xdev")
        || words.windows(2).any(|pair| pair == ["-X", "dev"])
}

/// A free-threaded Python refuses to start with `PYTHONMALLOC=malloc`. The program may be a
/// wrapper that starts one, so this looks for an installation wherever the command could lead:
/// along `PATH`, beside the binary, and at each Python among the words. A virtual environment's
/// `python3` is a link into its installation.
fn may_run_free_threaded_python(binary: &Path, words: &[OsString]) -> bool {
    let search_path = env::var_os("PATH").unwrap_or_default();
    let mut folders: Vec<PathBuf> = env::split_paths(&search_path).collect();
    folders.extend(binary.parent().map(PathBuf::from));
    let is_python = |file: &PathBuf| {
        let name = file.file_name().unwrap_or_default();
        name.as_bytes().starts_with(b"python")
    };
    let mut pythons: Vec<_> = folders.iter().map(|each| each.join("python3")).collect();
    pythons.extend(words.iter().map(PathBuf::from).filter(is_python));
    let targets = pythons.iter().flat_map(fs::canonicalize);
    folders.extend(targets.filter_map(|target| target.parent().map(PathBuf::from)));
    folders.sort();
    folders.dedup();
    let entries = folders.iter().flat_map(fs::read_dir).flatten().flatten();
    let mut names = entries.flat_map(|entry| entry.file_name().into_string());
    names.any(|name| is_free_threaded_name(&name))
}

/// As in `python3.13t`, or `python3.13td` for a debug build.
fn is_free_threaded_name(name: &str) -> bool {
    name.strip_prefix("python3.").is_some_and(|rest| {
        matches!(
            rest.trim_start_matches(|c: char| c.is_ascii_digit()),
            "t" | "td"
        )
    })
}
