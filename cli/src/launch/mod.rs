//! Starts a program under the library, for every subcommand that does.
//!
//! The dynamic loader runs a program without the library, at most with a warning, when it cannot
//! preload it. So the program is examined first, and refused with the cause.

mod elf;
pub mod inherited;
mod pools;
mod program;
mod settings;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::ValueHint;

use crate::library;
pub use program::{CannotRun, find};
pub use settings::Settings;

/// `[--library FILE] [--leave-pools] -- PROG ARGS`. Flatten it into a subcommand's arguments,
/// beside `Settings` if the user may choose those.
#[derive(clap::Args)]
pub struct Target {
    #[command(flatten)]
    library: library::Choice,

    /// Do not set the variables that send Python's, GLib's and libstdc++'s pools to malloc
    #[arg(long)]
    leave_pools: bool,

    /// The program and its arguments
    #[arg(value_name = "PROG", required = true, trailing_var_arg = true)]
    #[arg(value_hint = ValueHint::CommandWithArguments)]
    pub words: Vec<OsString>,
}

impl Target {
    /// A command that runs the program under the library, and inherits everything else.
    pub fn command(&self) -> Result<Command> {
        let name = &self.words[0];
        let path = program::find(name)?;
        let binary = program::examine(&path)?;
        let mut command = Command::new(path);
        command.arg0(name).args(&self.words[1..]);
        preload(&mut command, &self.library.resolve()?)?;
        if !self.leave_pools {
            pools::send_to_malloc(&mut command, &binary);
        }
        inherited::keep_sigpipe(&mut command);
        Ok(command)
    }
}

/// Adds the library to the command's `LD_PRELOAD`, ahead of what is there so that its `malloc`
/// is the one found.
pub fn preload(command: &mut Command, library: &Path) -> Result<()> {
    elf::check_library(library).with_context(|| format!("cannot preload {}", library.display()))?;
    let library = match library::fits_ld_preload(library) {
        true => PathBuf::from(library),
        false => library::cache(&fs::read(library)?)?,
    };
    let existing = env::var_os("LD_PRELOAD").unwrap_or_default();
    command.env("LD_PRELOAD", preload_list(&library, &existing));
    Ok(())
}

/// Drops other copies of the library, as under a nested `cgc run`: a process has one collector.
fn preload_list(library: &Path, existing: &OsStr) -> OsString {
    let mut list = OsString::from(library);
    for entry in existing.as_bytes().split(|byte| b" :".contains(byte)) {
        let entry = Path::new(OsStr::from_bytes(entry));
        if entry != library && entry.file_name().is_some_and(|name| name != "libcgc.so") {
            list.push(":");
            list.push(entry);
        }
    }
    list
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_other_preloads_in_order_and_one_collector() {
        let list = |existing| preload_list(Path::new("/l/libcgc.so"), OsStr::new(existing));
        assert_eq!(list(""), "/l/libcgc.so");
        assert_eq!(list("a.so libcgc.so::/b.so"), "/l/libcgc.so:a.so:/b.so");
    }
}
