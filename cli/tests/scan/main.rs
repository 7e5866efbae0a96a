//! `cgc scan`, on programs that know how much they have of each part.
//!
//! `TEST_GLIBC_FLAGS` builds them for another glibc; see `make test-scan`.

mod cores;
mod harm;
mod parts;
mod words;

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use cgc_tests::has;
use serde_json::Value;

const MIB: u64 = 1 << 20;
const PARTS: [&str; 4] = [
    "unreachable_bytes",
    "reachable_bytes",
    "free_bytes",
    "outside_bytes",
];

static KNOWN: LazyLock<PathBuf> = LazyLock::new(|| compile("parts.c", "parts", &[]));

fn compile(source: &str, name: &str, flags: &[&str]) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("scan");
    fs::create_dir_all(&folder).unwrap();
    let mut command = Command::new(if source.ends_with(".cc") { "c++" } else { "cc" });
    command.args(["-O2", "-Wall", "-Wextra", "-Werror", "-pthread", "-o"]);
    command.arg(folder.join(name));
    command.arg(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/scan/programs")
            .join(source),
    );
    let glibc = env::var("TEST_GLIBC_FLAGS").unwrap_or_default();
    succeeds(command.args(flags).args(glibc.split_whitespace()));
    folder.join(name)
}

/// A running test program, which is killed if a test fails.
struct Program {
    child: Child,
    id: u32,
    /// In the order of [`PARTS`].
    truth: Vec<u64>,
}

impl Program {
    fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap())
            .read_line(&mut line)
            .unwrap();
        let truth = Vec::from_iter(line.split_whitespace().map(|it| it.parse().unwrap()));
        assert_eq!(truth.len(), PARTS.len(), "{command:?}");
        Self {
            id: child.id(),
            child,
            truth,
        }
    }

    fn asleep(command: &mut Command) -> Self {
        let program = Self::spawn(command);
        program.await_sleep();
        program
    }

    fn scenario(name: &str) -> Self {
        Self::asleep(Command::new(&*KNOWN).arg(name))
    }

    fn await_sleep(&self) {
        let is_paused = |call: &String| call.starts_with(&format!("{} ", nix::libc::SYS_pause));
        eventually(|| self.of_threads("syscall").iter().all(is_paused));
    }

    /// That file of each thread's in /proc.
    fn of_threads(&self, name: &str) -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id))
            .unwrap()
            .flatten();
        let files = threads.flat_map(|it| fs::read(it.path().join(name)));
        files
            .map(|it| String::from_utf8_lossy(&it).into())
            .collect()
    }

    fn scan(&self, flags: &[&str]) -> Command {
        let mut command = scan(flags);
        command.arg(self.id.to_string());
        command
    }

    fn report(&self) -> Value {
        json(&mut self.scan(&[]))
    }

    /// Within a tenth of the truth, besides what any program has: a little heap, and its libraries.
    #[track_caller]
    fn assert_parts(&self, report: &Value, parts: &[&str]) {
        let common = [MIB / 16, MIB / 8, MIB / 2, 3 * MIB];
        for (index, part) in PARTS.iter().enumerate().filter(|it| parts.contains(it.1)) {
            let (found, truth) = (number(report, part), self.truth[index]);
            let margin = (truth / 10).max(common[index]);
            assert!(
                found.abs_diff(truth) <= margin,
                "{part} is not {truth}: {report:#}"
            );
        }
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn scan(flags: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cgc"));
    command.arg("scan").args(flags);
    command
}

#[track_caller]
fn succeeds(command: &mut Command) -> String {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    assert!(
        status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&stderr)
    );
    String::from_utf8(stdout).unwrap()
}

#[track_caller]
fn assert_fails(command: &mut Command, words: &str) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(2) && said.contains(words),
        "{output:?}"
    );
}

#[track_caller]
fn json(command: &mut Command) -> Value {
    serde_json::from_str(&succeeds(command.arg("--json"))).unwrap()
}

fn number(value: &Value, field: &str) -> u64 {
    value[field].as_u64().unwrap()
}

#[track_caller]
fn assert_says(text: impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "no {words:?} in {text}");
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120));
        thread::sleep(Duration::from_millis(2));
    }
}
