//! The subcommands for running processes, on a service started with a bare `LD_PRELOAD`.

mod collect;
mod leaks;
mod marking;
mod real_programs;
mod status;
mod switch;
mod workers;

use std::io::{self, BufRead, BufReader, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use cgc_tests::has;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use serde_json::Value;

const MIB: u64 = 1 << 20;

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| compile("service", &["-pthread"]));

fn compile(name: &str, flags: &[&str]) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("running");
    fs::create_dir_all(&folder).unwrap();
    let mut compile = Command::new("cc");
    compile.args(["-O2", "-g", "-Wall", "-Wextra", "-Werror"]);
    compile.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/running/{name}.c")));
    succeeds(compile.args(flags).arg("-o").arg(folder.join(name)));
    folder.join(name)
}

/// A run of `service.c`, which is killed if a test fails.
struct Service {
    child: Child,
    output: BufReader<ChildStdout>,
    id: i32,
}

impl Service {
    fn command(line: &str) -> Command {
        let mut command = Command::new(&*PROGRAM);
        command
            .args(line.split(' '))
            .current_dir(PROGRAM.parent().unwrap());
        command.env("LD_PRELOAD", cgc_tests::library().unwrap());
        command
    }

    fn start(line: &str) -> Self {
        Self::spawn(&mut Self::command(line))
    }

    fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let (output, id) = (
            BufReader::new(child.stdout.take().unwrap()),
            child.id() as i32,
        );
        let mut service = Self { child, output, id };
        assert_eq!(service.line(), "ready\n", "{command:?}");
        service
    }

    /// In mount and PID namespaces of its own, where its file and debug file have paths that do not exist outside.
    fn in_container(line: &str) -> Option<Self> {
        let unshare = || {
            let mut command = Command::new("unshare");
            command.args(["-rmpf", "--mount-proc", "--kill-child"]);
            command
        };
        let is_allowed = unshare().arg("true").status().is_ok_and(|it| it.success());
        has(is_allowed, "user namespaces").then_some(())?;
        let script = format!(
            "mkdir -p inside && mount -t tmpfs none inside && cp \"$0\" inside && \
             objcopy --only-keep-debug service inside/service.debug && strip service -o inside/service && \
             LD_PRELOAD=$PWD/inside/libcgc.so exec inside/service {line}"
        );
        let mut command = unshare();
        command
            .args(["sh", "-c", &script])
            .arg(cgc_tests::library().unwrap());
        let mut service = Self::spawn(command.current_dir(PROGRAM.parent().unwrap()));
        let children = service.file(&format!("task/{}/children", service.id));
        service.id = children.trim().parse().unwrap();
        Some(service)
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line
    }

    fn file(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(format!("/proc/{}/{name}", self.id)).unwrap()).into()
    }

    /// `line` is split at spaces, and the process's ID follows it.
    fn cgc(&self, line: &str) -> Command {
        cgc(&format!("{line} {}", self.id))
    }

    fn status(&self) -> Value {
        serde_json::from_str(&succeeds(&mut self.cgc("status --json"))).unwrap()
    }

    fn number(&self, field: &str) -> u64 {
        self.status()[field].as_u64().unwrap()
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id), signal).unwrap();
    }

    /// The process's memory, and the address of the panel in it.
    fn panel(&self) -> (fs::File, u64) {
        let maps = self.file("maps");
        let data = maps
            .lines()
            .find(|it| it.contains("rw-p") && it.contains("libcgc"))
            .unwrap();
        let mut bounds = data
            .split(['-', ' '])
            .map(|it| u64::from_str_radix(it, 16).unwrap());
        let (start, end) = (bounds.next().unwrap(), bounds.next().unwrap());
        let mut bytes = vec![0; (end - start) as usize];
        let path = format!("/proc/{}/mem", self.id);
        let memory = fs::File::options()
            .read(true)
            .write(true)
            .open(path)
            .unwrap();
        memory.read_exact_at(&mut bytes, start).unwrap();
        let panel = bytes.windows(8).position(|it| it == b"cgcpanel").unwrap();
        (memory, start + panel as u64)
    }

    /// What a program could see of the library in /proc, once it waits.
    fn appearance(&self) -> Vec<String> {
        eventually("it waits", || self.file("status").contains("State:\tS"));
        let fields = [
            "Threads",
            "SigBlk",
            "SigIgn",
            "SigCgt",
            "SigPnd",
            "TracerPid",
        ];
        let status = self.file("status");
        let lines = status
            .lines()
            .filter(|line| fields.iter().any(|it| line.starts_with(it)));
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.id))
            .unwrap()
            .count();
        lines
            .map(String::from)
            .chain([descriptors.to_string()])
            .collect()
    }

    /// Its signal must end its wait, nothing else may have, and its blocks must have lived.
    #[track_caller]
    fn ends_soundly(mut self) {
        self.signal(Signal::SIGUSR1);
        eventually("it ends", || self.child.try_wait().unwrap().is_some());
        assert_eq!(self.line(), "intact\n");
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

fn cgc(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cgc"));
    command.args(line.split(' '));
    command
}

/// Returns what it printed on both streams.
#[track_caller]
fn ends_with(code: i32, output: Output) -> String {
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{text}");
    text
}

#[track_caller]
fn succeeds(command: &mut Command) -> String {
    ends_with(0, command.output().unwrap())
}

#[track_caller]
fn is_refused(command: &mut Command, words: &str) {
    let text = ends_with(2, command.output().unwrap());
    assert!(text.contains(words), "no {words:?} in: {text}");
}

#[track_caller]
fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(
            started.elapsed() < Duration::from_secs(30),
            "in vain waited until {what}"
        );
        thread::sleep(Duration::from_millis(10));
    }
}

fn is_root() -> bool {
    has(geteuid().is_root(), "root")
}
