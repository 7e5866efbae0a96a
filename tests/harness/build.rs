//! Builds the library and the C programs, each once per test process.

use crate::{in_repository, on_glibc};
use anyhow::{Context, Result, anyhow, ensure};
use std::collections::BTreeMap;
use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, OnceLock};

/// The library under test: `$TEST_LIBCGC`, or else a fresh release build.
pub fn library() -> Result<PathBuf> {
    ensure!(!on_glibc(), "this test needs the library: TEST_LIBCGC=none");
    once("libcgc.so", || {
        let path = match env::var_os("TEST_LIBCGC") {
            Some(path) => in_repository(path),
            None => {
                let target = target_directory()?;
                let mut cargo = Command::new(env!("CARGO"));
                cargo.args(["build", "--release", "-p", "cgc", "--target-dir"]);
                succeed(cargo.arg(&target).current_dir(in_repository(".")))?;
                target.join("release/libcgc.so")
            }
        };
        ensure!(path.is_file(), "no library at {}", path.display());
        Ok(path)
    })
}

/// The shared object that test programs `dlopen`.
pub fn plugin() -> Result<PathBuf> {
    let build = Build::of("tests/support/plugin.c");
    build.flag("-shared").flag("-fPIC").compile()
}

/// A shared object with a dependency and a run path, with or without a `malloc` of its own.
pub fn bound_library(own_malloc: bool) -> Result<PathBuf> {
    let variant = |name| {
        let build = Build::of("tests/support/bound_library.c").flag(name);
        build.flag("-shared").flag("-fPIC").flag("-fno-builtin")
    };
    let build = variant(if own_malloc {
        "-DOWN_MALLOC"
    } else {
        "-DPLAIN"
    });
    build.needing(variant("-DDEPENDENCY").compile()?).compile()
}

/// One way to compile one C file.
pub struct Build {
    source: PathBuf,
    flags: Vec<&'static str>,
    links_cgc: bool,
    dependencies: Vec<PathBuf>,
}

impl Build {
    /// `source` is given from the top of the repository. The default level is `-O2`.
    pub fn of(source: impl AsRef<Path>) -> Self {
        Self {
            source: in_repository(source),
            flags: Vec::new(),
            links_cgc: false,
            dependencies: Vec::new(),
        }
    }

    pub fn flag(mut self, flag: &'static str) -> Self {
        self.flags.push(flag);
        self
    }

    /// Links with a shared object. Only the flags tell builds of one file apart.
    pub fn needing(mut self, library: PathBuf) -> Self {
        self.dependencies.push(library);
        self
    }

    /// Links with `-lcgc`, so that the program needs no preloading.
    pub fn linked(mut self) -> Self {
        self.links_cgc = true;
        self.flag("-DLINKED")
    }

    pub fn compile(&self) -> Result<PathBuf> {
        let relative = self.source.strip_prefix(in_repository(""))?;
        let name = format!(
            "{}{}",
            relative.with_extension("").display(),
            self.flags.concat()
        );
        once(&name, || {
            let output = target_directory()?.join("c").join(&name);
            fs::create_dir_all(output.with_file_name(""))?;
            // Another test process may be running the previous build, so replace it in one step.
            let unfinished = output.with_extension(std::process::id().to_string());
            succeed(self.command()?.arg("-o").arg(&unfinished))?;
            fs::rename(unfinished, &output)?;
            Ok(output)
        })
    }

    fn command(&self) -> Result<Command> {
        let mut cc = Command::new(env::var_os("CC").unwrap_or("cc".into()));
        cc.args(["-O2", "-g", "-Wall", "-Wextra", "-Werror", "-pthread"]);
        // Only in a position-independent program can preloading supply a weak symbol.
        cc.args(["-fPIE", "-pie"]);
        cc.arg("-I").arg(in_repository("tests/support"));
        cc.arg("-I").arg(in_repository("cshim"));
        cc.args(&self.flags).arg(&self.source);
        for dependency in &self.dependencies {
            cc.arg(dependency).arg("-Wl,-rpath,$ORIGIN");
        }
        if self.links_cgc {
            let folder = library()?.with_file_name("");
            cc.arg("-L").arg(&folder).arg("-lcgc");
            cc.args(["-Xlinker", "-rpath", "-Xlinker"]).arg(&folder);
        }
        Ok(cc)
    }
}

/// Tests and examples both run from `TARGET/PROFILE/KIND/`.
fn target_directory() -> Result<PathBuf> {
    let program = env::current_exe()?;
    let target = program.ancestors().nth(3);
    Ok(target.context("not run from a target directory")?.into())
}

fn succeed(command: &mut Command) -> Result<()> {
    let output = command.output().with_context(|| format!("{command:?}"))?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed:\n{said}");
    Ok(())
}

/// Makes the file called `name` on first use; other threads wait for it.
fn once(name: &str, make: impl FnOnce() -> Result<PathBuf>) -> Result<PathBuf> {
    type Slot = Arc<OnceLock<Result<PathBuf, String>>>;
    static MADE: Mutex<BTreeMap<String, Slot>> = Mutex::new(BTreeMap::new());
    let slot = MADE.lock().unwrap().entry(name.into()).or_default().clone();
    let made = slot.get_or_init(|| make().map_err(|error| format!("{error:#}")));
    made.clone().map_err(|error| anyhow!(error))
}
