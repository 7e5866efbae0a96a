//! `cgc check`, `cgc leaks` and `CGC_KEEP` from outside, on C programs with known answers.

mod check;
mod gates;
mod growth;
mod keep;
mod leaks;
mod names;
mod processes;
mod real_programs;
mod uses;
mod verdicts;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

/// As Debian builds its packages.
const STRIPPED: &[&str] = &["-s", "-fomit-frame-pointer"];

/// A scratch directory in which programs are built and run.
struct Bench(TempDir);

/// What a finished command left.
#[derive(Debug)]
struct Ran {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }
}

impl Ran {
    #[track_caller]
    fn ends(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        self
    }

    #[track_caller]
    fn says(self, words: &str) -> Self {
        assert!(
            self.stderr.contains(words),
            "no {words:?} in:\n{}",
            self.stderr
        );
        self
    }
}

fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/tracking/programs/{name}.c"))
}

impl Bench {
    /// With `./PROGRAM` built from the source of that name.
    fn with(program: &str, flags: &[&str]) -> Self {
        let bench = Self::empty();
        bench.compile(program, program, flags);
        bench
    }

    fn empty() -> Self {
        Self(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn tool(&self, name: &str, arguments: &[&str]) {
        let output = Command::new(name)
            .args(arguments)
            .current_dir(&self.0)
            .output();
        Ran::from(output.unwrap()).ends(0);
    }

    fn compile(&self, name: &str, output: &str, flags: &[&str]) {
        let source = source(name);
        let common = [
            "-O2", "-g", "-Wall", "-Wextra", "-Werror", "-pthread", "-o", output,
        ];
        self.tool(
            "cc",
            &[&common, flags, &[source.to_str().unwrap()]].concat(),
        );
    }

    /// A library that allocates in a static function called `inner`.
    fn plugin(&self, output: &str, inner: &str, flags: &[&str]) {
        let define = format!("-DINNER={inner}");
        self.compile(
            "plugin",
            output,
            &[&["-shared", "-fPIC", &define], flags].concat(),
        );
    }

    /// `line` is split at spaces.
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cgc"));
        command.args(line.split_whitespace()).current_dir(&self.0);
        command.env("LIBCGC_PATH", cgc_tests::library().unwrap());
        command.env_remove("DEBUGINFOD_URLS");
        command
    }

    fn cgc(&self, line: &str) -> Ran {
        self.command(line).output().unwrap().into()
    }

    /// The last value in a file of JSON.
    fn json(&self, name: &str) -> Value {
        let text = fs::read_to_string(self.path(name)).unwrap();
        let values = serde_json::Deserializer::from_str(&text).into_iter();
        values.last().unwrap().unwrap()
    }

    /// Runs under the collector, collecting often and poisoning what is reclaimed.
    fn stress(&self, keep: &str, program: &str) -> Ran {
        let mut command = self.command(&format!("run --stress 1M --stats gc.jsonl -- {program}"));
        command.env("CGC_KEEP", keep).output().unwrap().into()
    }

    /// `program` leaks 16 MiB beside its hidden blocks.
    #[track_caller]
    fn is_cured_by(&self, keep: &str, program: &str) {
        let ran = self.stress(keep, program).ends(0);
        assert_eq!((&*ran.stdout, &*ran.stderr), ("intact\n", ""), "{keep}");
        let reclaimed = self.json("gc.jsonl")["reclaimed_bytes"].as_u64().unwrap();
        assert!(
            reclaimed > 12 << 20,
            "{keep}: only {reclaimed} bytes reclaimed"
        );
    }
}
