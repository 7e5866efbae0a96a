//! Finds the file that the kernel would load for a command, through `PATH` and `#!` lines, and
//! decides whether preloading reaches it.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fmt};

use nix::sys::stat::Mode;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{AccessFlags, access, getuid};

use super::elf;

/// The kernel's limits on a `#!` line and on scripts that interpret scripts.
const SHEBANG_BYTES: u64 = 256;
const MAX_INTERPRETERS: usize = 5;

/// Why a program was not started.
#[derive(Debug)]
pub enum CannotRun {
    NotFound(String),
    Refused(String),
}

impl CannotRun {
    /// As a shell or `env` would exit.
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::NotFound(_) => 127,
            Self::Refused(_) => 126,
        }
    }
}

impl fmt::Display for CannotRun {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::NotFound(message) | Self::Refused(message)) = self;
        formatter.write_str(message)
    }
}

impl std::error::Error for CannotRun {}

/// Searches as `execvp` does: the first executable file, or else the first file, which `examine`
/// then refuses.
pub fn find(name: &OsStr) -> Result<PathBuf, CannotRun> {
    let candidates: Vec<PathBuf> = if name.as_bytes().contains(&b'/') {
        vec![name.into()]
    } else {
        let search_path = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
        env::split_paths(&search_path)
            .map(|directory| match directory.as_os_str().is_empty() {
                true => Path::new(".").join(name),
                false => directory.join(name),
            })
            .filter(|path| path.is_file())
            .collect()
    };
    let executable = candidates.iter().find(|path| is_executable(path));
    let found = executable.or(candidates.iter().find(|path| path.exists()));
    found.cloned().ok_or_else(|| {
        let hint = match candidates.is_empty() && Path::new(name).is_file() {
            true => format!(" in PATH; did you mean ./{}?", name.display()),
            false => String::new(),
        };
        CannotRun::NotFound(format!("{}: program not found{hint}", name.display()))
    })
}

/// Refuses the program unless the library would take over its `malloc`. Returns the binary: the
/// program itself, or a script's last interpreter.
pub fn examine(program: &Path) -> Result<PathBuf, CannotRun> {
    let mut subject = program.display().to_string();
    let mut file = program.to_owned();
    for _ in 0..=MAX_INTERPRETERS {
        let interpreter = interpreter_or_obstacle(&file)
            .map_err(|obstacle| CannotRun::Refused(format!("{subject} {obstacle}")))?;
        let Some(interpreter) = interpreter else {
            return Ok(file);
        };
        subject = format!("{}: its interpreter {interpreter:?}", program.display());
        file = find(&interpreter)
            .map_err(|_| CannotRun::NotFound(format!("{subject} was not found")))?;
    }
    let program = program.display();
    Err(CannotRun::Refused(format!(
        "{program} has too many levels of #! interpreters"
    )))
}

/// The interpreter of a script, `None` for a binary within reach, or the rest of a sentence that
/// says what is in the way.
fn interpreter_or_obstacle(path: &Path) -> Result<Option<OsString>, String> {
    if !is_executable(path) {
        return Err("is not an executable file".into());
    }
    let mut head = Vec::new();
    match crate::regular_file::open(path)
        .and_then(|file| file.take(SHEBANG_BYTES).read_to_end(&mut head))
    {
        Ok(_) => {}
        // Execute-only, so a binary; its mode is all there is to go by.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            return check_privileges(path).map(|()| None);
        }
        Err(error) => return Err(format!("cannot be read: {error}")),
    }
    if head.starts_with(b"\x7fELF") {
        check_privileges(path)?;
        return elf::check_program(path).map(|()| None);
    }
    // As in a shell, a script that names no interpreter goes to /bin/sh.
    let named = head.strip_prefix(b"#!").and_then(interpreter);
    if named.is_none() && head.contains(&0) {
        return Err("is neither a Linux program nor a script".into());
    }
    Ok(Some(named.unwrap_or_else(|| "/bin/sh".into())))
}

/// What a `#!` line runs in the end, looking through `env`.
fn interpreter(head: &[u8]) -> Option<OsString> {
    let line = head.split(|&byte| byte == b'\n').next()?;
    let mut words = line
        .split(|byte| b" \t".contains(byte))
        .filter(|word| !word.is_empty());
    // The kernel does not search PATH.
    let first = Path::new(".").join(OsStr::from_bytes(words.next()?));
    if !first.ends_with("env") {
        return Some(first.into());
    }
    while let Some(word) = words.next() {
        let word = word.strip_prefix(b"-S").unwrap_or(word);
        match word {
            b"-u" | b"--unset" | b"-C" | b"--chdir" => drop(words.next()),
            [] | [b'-', ..] => {}
            // What env makes of quotes, variables and a new PATH is its own affair.
            _ if word.starts_with(b"PATH=") => break,
            _ if word.iter().any(|byte| b"'\"\\$".contains(byte)) => break,
            _ if word.contains(&b'=') => {}
            _ => return Some(OsStr::from_bytes(word).into()),
        }
    }
    Some(first.into())
}

/// The loader ignores `LD_PRELOAD` in a program that gains privileges as it starts.
fn check_privileges(path: &Path) -> Result<(), String> {
    let metadata = fs::metadata(path).map_err(|error| format!("cannot be read: {error}"))?;
    if statvfs(path).is_ok_and(|mount| mount.flags().contains(FsFlags::ST_NOSUID)) {
        return Ok(());
    }
    let mode = Mode::from_bits_truncate(metadata.mode());
    let gain = if mode.contains(Mode::S_ISUID) {
        "is set-uid"
    } else if mode.contains(Mode::S_ISGID | Mode::S_IXGRP) {
        "is set-gid"
    } else if !getuid().is_root() && has_capabilities(path) {
        "has file capabilities"
    } else {
        return Ok(());
    };
    Err(format!(
        "{gain}, and the loader ignores LD_PRELOAD in a program that gains privileges; \
         run a plain copy as the user it needs"
    ))
}

fn has_capabilities(path: &Path) -> bool {
    matches!(xattr::get_deref(path, "security.capability"), Ok(Some(_)))
}

fn is_executable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_shebang_lines() {
        for (line, expected) in [
            ("/bin/sh\necho", "/bin/sh"),
            (" \t/usr/bin/perl -w\n", "/usr/bin/perl"),
            ("tool\n", "./tool"),
            ("/usr/bin/env python3\n", "python3"),
            ("/usr/bin/env -S -u HOME A=1 awk -f\n", "awk"),
            ("/usr/bin/env -Sawk -f\n", "awk"),
            ("/usr/bin/env -S PATH=/opt awk\n", "/usr/bin/env"),
        ] {
            assert_eq!(interpreter(line.as_bytes()).unwrap(), expected);
        }
        assert_eq!(interpreter(b"\n/bin/sh"), None);
    }
}
