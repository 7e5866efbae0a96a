//! Finds libcgc.so: where the user says, beside this executable, in the prefix it is installed
//! in, and last the copy embedded at build time, which is unpacked to the user's cache.

use std::env;
use std::fs::{self, DirBuilder, Permissions};
use std::hash::{DefaultHasher, Hasher};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::geteuid;
use tempfile::NamedTempFile;

const FILE_NAME: &str = "libcgc.so";
/// Not a `CGC_*` name: the library would report it as an unknown setting.
const OVERRIDE: &str = "LIBCGC_PATH";
/// Relative to the directory of the executable.
const DIRECTORIES: [&str; 4] = [".", "../lib", crate::arch::MULTIARCH_LIBRARIES, "../lib64"];
/// Empty if the build embedded none.
static EMBEDDED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libcgc.so"));

/// The `--library` flag.
#[derive(clap::Args, Clone, Default)]
pub struct Choice {
    /// Use this libcgc.so instead of the one that came with the command
    #[arg(long, value_name = "FILE", env = OVERRIDE, hide_env_values = true)]
    library: Option<PathBuf>,
}

impl Choice {
    /// The absolute path of the chosen library, or else of the one that `locate` finds.
    pub fn resolve(&self) -> Result<PathBuf> {
        let Some(path) = &self.library else {
            return locate();
        };
        ensure!(path.is_file(), "no library at {}", path.display());
        Ok(path::absolute(path)?)
    }
}

/// The absolute path of the library that belongs to this command.
pub fn locate() -> Result<PathBuf> {
    let executable = env::current_exe().unwrap_or_default();
    let installed = DIRECTORIES.iter().find_map(|directory| {
        let directory = executable.parent()?.join(directory).canonicalize().ok()?;
        Some(directory.join(FILE_NAME)).filter(|library| library.is_file())
    });
    match installed {
        Some(library) => Ok(library),
        None if EMBEDDED.is_empty() => bail!(
            "no {FILE_NAME} beside {} or in its prefix, and this build embeds none: \
             run `make`, or name one with --library",
            executable.display()
        ),
        None => cache(EMBEDDED),
    }
}

/// Stores a library in the first private directory that can hold one, and returns its path.
pub fn cache(contents: &[u8]) -> Result<PathBuf> {
    let from_env = |name| env::var_os(name).map(PathBuf::from);
    let candidates = [
        from_env("XDG_CACHE_HOME").map(|cache| cache.join("cgc")),
        from_env("HOME").map(|home| home.join(".cache/cgc")),
        Some(env::temp_dir().join(format!("cgc-{}", geteuid()))),
    ];
    let mut causes = String::new();
    for directory in candidates.iter().flatten() {
        match unpack(contents, directory) {
            Ok(library) => return Ok(library),
            Err(cause) => causes += &format!("\n  {}: {cause:#}", directory.display()),
        }
    }
    bail!("cannot unpack {FILE_NAME}; set XDG_CACHE_HOME to a directory of your own{causes}")
}

/// Whether `LD_PRELOAD` can name this path: it splits at spaces and colons, expands `$LIB` and its
/// kin, and has no quoting.
pub fn fits_ld_preload(path: &Path) -> bool {
    let bytes = path.as_os_str().as_encoded_bytes();
    !bytes.iter().any(|byte| b" :$".contains(byte))
}

fn unpack(contents: &[u8], directory: &Path) -> Result<PathBuf> {
    ensure!(directory.is_absolute(), "not an absolute path");
    ensure!(fits_ld_preload(directory), "LD_PRELOAD cannot name it");
    let mut builder = DirBuilder::new();
    builder.recursive(true).mode(0o700).create(directory)?;
    // Whoever can write here can run code in every program that we start.
    let metadata = fs::symlink_metadata(directory)?;
    ensure!(
        metadata.is_dir() && metadata.uid() == geteuid().as_raw() && metadata.mode() & 0o022 == 0,
        "not a directory that only you can write to"
    );
    let mount_flags = statvfs(directory)?.flags();
    ensure!(!mount_flags.contains(FsFlags::ST_NOEXEC), "mounted noexec");

    // The hash only keeps versions apart; what is trusted is the comparison of the contents.
    let mut hasher = DefaultHasher::new();
    hasher.write(contents);
    let version_directory = directory.join(format!("{:016x}", hasher.finish()));
    let library = version_directory.join(FILE_NAME);
    if !fs::read(&library).is_ok_and(|cached| cached == contents) {
        builder.create(&version_directory)?;
        // By rename, so that no process ever maps half a file.
        let mut file = NamedTempFile::new_in(&version_directory)?;
        file.write_all(contents)?;
        fs::set_permissions(&file, Permissions::from_mode(0o500))?;
        file.persist(&library).context("cannot replace the file")?;
    }
    Ok(library)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_versions_apart_and_repairs_a_damaged_copy() {
        let cache = tempfile::tempdir().unwrap();
        let directory = cache.path().join("cgc");
        let first = unpack(b"first", &directory).unwrap();
        assert_ne!(unpack(b"second", &directory).unwrap(), first);

        fs::remove_file(&first).unwrap();
        fs::write(&first, "fir").unwrap();
        assert_eq!(unpack(b"first", &directory).unwrap(), first);
        assert_eq!(fs::read(first).unwrap(), b"first");
    }

    #[test]
    fn refuses_a_directory_that_others_could_change() {
        let cache = tempfile::tempdir().unwrap();
        let link = cache.path().join("link");
        std::os::unix::fs::symlink(cache.path(), &link).unwrap();
        assert!(unpack(b"library", &link).is_err());

        fs::set_permissions(&cache, Permissions::from_mode(0o777)).unwrap();
        assert!(unpack(b"library", cache.path()).is_err());
    }
}
