//! A scanned process must not notice.

use std::io::Write;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;

static WAITS: LazyLock<PathBuf> = LazyLock::new(|| compile("waits.c", "waits", &[]));

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    let line = status.lines().find_map(|line| line.strip_prefix(name));
    line.unwrap().trim_start_matches(':').trim()
}

impl Program {
    fn waiting() -> Self {
        let program = Self::spawn(&mut Command::new(&*WAITS));
        // One thread spins.
        let runs = |call: &&String| call.starts_with("running");
        eventually(|| program.of_threads("syscall").iter().filter(runs).count() == 1);
        program
    }

    fn count_threads(&self, is_it: impl Fn(&str) -> bool) -> usize {
        self.of_threads("status")
            .iter()
            .filter(|it| is_it(it))
            .count()
    }

    fn assert_ends_well(mut self) {
        writeln!(self.child.stdin.as_mut().unwrap()).unwrap();
        eventually(|| self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success());
    }
}

#[test]
fn no_call_fails_or_ends_early() {
    let program = Program::waiting();
    // That of the thread whose long timeout would start again.
    let switches = || {
        let all = program.of_threads("status");
        let own = all.iter().find(|it| field(it, "Name") == "wait 1").unwrap();
        field(own, "voluntary_ctxt_switches").to_owned()
    };
    let before = switches();
    let report = program.report();
    assert_eq!(switches(), before);
    assert_says(&report["notes"], "could not be stopped");
    program.assert_parts(&report, &PARTS[..1]);
    program.assert_parts(&json(&mut program.scan(&["--stop"])), &PARTS[..1]);
    program.assert_ends_well();
}

#[test]
fn killing_the_command_lets_the_process_go() {
    let program = Program::waiting();
    let mut command = program
        .scan(&["--stop"])
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    eventually(|| program.count_threads(|it| field(it, "State").starts_with('t')) >= 6);
    command.kill().unwrap();
    command.wait().unwrap();
    eventually(|| program.count_threads(|it| field(it, "TracerPid") != "0") == 0);
    program.assert_ends_well();
}

#[test]
fn a_stopped_process_stays_stopped() {
    let program = Program::scenario("in_a_register");
    kill(Pid::from_raw(program.id as i32), Signal::SIGSTOP).unwrap();
    let is_stopped = || program.count_threads(|it| field(it, "State").starts_with('T')) == 1;
    eventually(is_stopped);
    for flags in [&[][..], &["--stop"]] {
        program.assert_parts(&json(&mut program.scan(flags)), &PARTS);
        eventually(is_stopped);
    }
}

#[test]
fn touches_no_page_that_the_process_has_not() {
    let program = Program::scenario("untouched");
    let sizes = || {
        let status = &program.of_threads("status")[0];
        ["RssAnon", "RssShmem", "VmPTE"].map(|name| field(status, name).to_owned())
    };
    let before = sizes();
    succeeds(&mut program.scan(&["--stop"]));
    assert_eq!(sizes(), before);
}
