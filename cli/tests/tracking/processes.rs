//! Programs that crash, escape from the library or go into the background.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Bench, Ran};

const LAUNCHES: &str = "execv execve execvp execvpe execl execlp execle fork vfork \
                        posix_spawn posix_spawnp system popen";

fn bench() -> Bench {
    let bench = Bench::with("launcher", &[]);
    fs::copy(bench.path("launcher"), bench.path("work")).unwrap();
    bench.compile("leaks", "worker", &[]);
    bench
}

#[track_caller]
fn is_inconclusive(bench: &Bench, program: &str, cause: &str) {
    let ran = bench.cgc(&format!("check -- {program}")).ends(3);
    ran.says("cgc check: Inconclusive").says(cause);
}

#[test]
fn the_ledger_has_its_room_before_the_disk_can_fill() {
    let bench = Bench::empty();
    let mut command = bench.command("leaks -- sh -c");
    command.arg(r#"test $(($(stat -c '%b * %B - %s' "$CGC_TRACE"))) -ge 0"#);
    Ran::from(command.output().unwrap()).ends(0);
}

#[test]
fn mmap_stays_safe_where_malloc_is_not() {
    let bench = Bench::with("mapper", &[]);
    for moment in "suspended fork lone_fork jump small coroutine".split(' ') {
        let ran = bench.cgc(&format!("leaks --exact -- ./mapper {moment}"));
        assert_eq!(ran.stdout, "done\n", "{moment}: {}", ran.stderr);
        assert!(!ran.stderr.contains("no last marking"), "{moment}: {ran:?}");
        ran.ends(0);
    }
}

#[test]
fn mmap_notices_a_filter_that_came_by_an_inline_call() {
    let ran = Bench::with("mapper", &[]).cgc("leaks -- ./mapper filter");
    assert_eq!(ran.ends(0).stdout, "done\n");
}

#[test]
fn a_crash_of_any_process_is_inconclusive() {
    let bench = bench();
    for (how, signal) in [
        ("segv", "SIGSEGV"),
        ("abort", "SIGABRT"),
        ("kill", "SIGKILL"),
    ] {
        is_inconclusive(&bench, &format!("./launcher {how}"), signal);
        is_inconclusive(&bench, &format!("./launcher daemon - ./work {how}"), signal);
        let child = format!("./launcher fork - ./work {how}");
        is_inconclusive(&bench, &child, "1 process of work crashed");
        let ran = bench.cgc(&format!("check --helper work -- {child}"));
        ran.ends(0).says("not judged:\n1 process of work");
    }
    bench.cgc("check -- ./launcher exit_group").ends(0);
    bench
        .cgc("check -- ./launcher term")
        .ends(0)
        .says("SIGTERM");
}

#[test]
fn a_process_that_cannot_be_marked_is_inconclusive() {
    let ran = bench().cgc("check -- ./launcher filter").ends(3);
    let ran = ran.says("could not see everything").says("seccomp filter");
    assert!(!ran.stderr.contains("crashed"), "{ran:?}");
}

#[test]
fn a_mild_filter_leaves_the_verdict_alone() {
    bench().cgc("check -- ./launcher mild_filter").ends(0);
}

#[test]
fn a_last_marking_does_not_make_up_for_a_life_unjudged() {
    is_inconclusive(&bench(), "./launcher blind", "would not stop");
}

#[test]
fn names_a_program_that_escapes_however_it_is_launched() {
    let bench = bench();
    bench.compile("launcher", "static", &["-static"]);
    for how in LAUNCHES.split_whitespace() {
        for (variable, program, cause) in [
            (
                "LD_PRELOAD",
                "./worker",
                "`./worker` ran without the library",
            ),
            ("CGC_TRACE", "./worker", "`./worker` ran untracked"),
            ("-", "./static", "`./static` ran without the library"),
        ] {
            let line = format!("./launcher {how} {variable} {program}");
            is_inconclusive(&bench, &line, cause);
        }
    }
    is_inconclusive(&bench, "./launcher fexecve - ./static", "`/dev/fd/");
    is_inconclusive(&bench, "env -i ./worker", "`./worker`");
    let ran = bench.cgc("leaks -- env -u LD_PRELOAD ./worker").ends(0);
    ran.says("`./worker` ran without");
}

#[test]
fn a_launch_that_keeps_the_library_or_fails_is_no_escape() {
    let bench = bench();
    fs::write(bench.path("script"), "exit 0\n").unwrap();
    fs::set_permissions(bench.path("script"), Permissions::from_mode(0o755)).unwrap();
    for how in LAUNCHES.split_whitespace().chain(["fexecve"]) {
        for program in ["./worker", "./missing", "./script"] {
            let ran = bench.cgc(&format!("check -- ./launcher {how} - {program}"));
            assert!(!ran.ends(0).stderr.contains("helpers"), "{how} {program}");
        }
    }
    let loader = "/lib64/ld-linux-x86-64.so.2";
    bench
        .cgc(&format!("check -- env {loader} ./worker"))
        .ends(0);
}

#[test]
fn a_trivial_helper_that_escapes_is_only_mentioned() {
    let bench = bench();
    let ran = bench.cgc("check -- ./launcher work LD_PRELOAD /bin/true");
    ran.ends(0).says("not judged:\n`/bin/true` ran without");
    is_inconclusive(&bench, "./launcher work LD_PRELOAD ./worker", "--helper");
    is_inconclusive(&bench, "./launcher fork LD_PRELOAD /bin/true", "/bin/true");
}

#[test]
fn the_report_is_for_the_daemon() {
    let bench = bench();
    bench.compile("unfreed", "unfreed", &[]);
    for how in ["daemon", "double_fork"] {
        let line = format!("-- ./launcher {how} -");
        bench.cgc(&format!("check {line} ./unfreed write")).ends(1);
        bench
            .cgc(&format!("check {line} ./unfreed nothing"))
            .ends(0);
        let ran = bench.cgc(&format!("leaks --exact {line} ./worker plain"));
        ran.ends(0).says("203,064 bytes in 304 blocks leaked");
    }
}

#[test]
fn handing_the_work_to_a_service_manager_is_inconclusive() {
    let bench = bench();
    fs::copy("/bin/true", bench.path("systemctl")).unwrap();
    let program = "./launcher fork - ./systemctl";
    is_inconclusive(&bench, program, "`systemctl` may have handed the work");
    let ran = bench.cgc(&format!("leaks --error-exitcode 9 -- {program}"));
    ran.ends(3).says("inconclusive: `systemctl` may have");
    let line = format!("check --helper systemctl -- {program}");
    bench.cgc(&line).ends(0);
}

/// Interrupts the command once it says that it waits, and gives the daemon's process ID too.
fn interrupt(bench: &Bench, line: &str) -> (Ran, Pid) {
    let mut command = bench.command(line);
    let piped = command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    let mut said = BufReader::new(child.stdout.take().unwrap()).lines();
    let daemon = Pid::from_raw(said.next().unwrap().unwrap().parse().unwrap());
    let (mut report, mut stderr) = (BufReader::new(child.stderr.take().unwrap()), String::new());
    report.read_line(&mut stderr).unwrap();
    assert!(stderr.contains("waiting for"), "{stderr}");

    kill(Pid::from_raw(child.id() as i32), Signal::SIGINT).unwrap();
    let code = child.wait().unwrap().code();
    if line.contains("stubborn") {
        kill(daemon, Signal::SIGKILL).unwrap();
    }
    report.read_to_string(&mut stderr).unwrap();
    let stdout = String::new();
    (
        Ran {
            code,
            stdout,
            stderr,
        },
        daemon,
    )
}

#[test]
fn an_interruption_ends_the_daemon_or_says_that_it_did_not() {
    let bench = bench();
    let (ran, _) = interrupt(&bench, "check -- ./launcher daemon - ./work idle");
    ran.ends(0).says("no hidden pointers found");
    for (command, code) in [("check", 3), ("leaks", 0)] {
        let line = format!("{command} -- ./launcher daemon - ./work stubborn");
        let (ran, daemon) = interrupt(&bench, &line);
        let survivor = format!("tracked: work (process {daemon})");
        ran.ends(code).says("found so far").says(&survivor);
    }
}

#[test]
fn leaving_the_work_to_a_daemon_that_already_runs_is_inconclusive() {
    // The shell stands for the service manager, under that one's name.
    let bench = bench();
    let name = format!("daemon{}", std::process::id());
    fs::copy("/bin/sh", bench.path("systemd")).unwrap();
    fs::copy(bench.path("launcher"), bench.path(&name)).unwrap();
    let mut manager = Command::new("setsid");
    manager.args(["./systemd", "-c", &format!("./{name} idle 3<&0; :")]);
    let (socket, _peer) = UnixStream::pair().unwrap();
    manager.stdin(OwnedFd::from(socket)).stdout(Stdio::piped());
    let mut manager = manager.current_dir(bench.path("")).spawn().unwrap();
    let mut said = BufReader::new(manager.stdout.take().unwrap()).lines();
    let daemon = Pid::from_raw(said.next().unwrap().unwrap().parse().unwrap());

    let line = format!("check -- ./{name} exit_group");
    let ran = bench.cgc(&line);
    kill(daemon, Signal::SIGKILL).unwrap();
    manager.wait().unwrap();
    ran.ends(3).says(&format!("its daemon, process {daemon}"));
    bench.cgc(&line).ends(0);
}

#[test]
fn does_not_wait_for_a_child_that_it_was_started_with() {
    let mut shell = Command::new("timeout");
    let script = r#"exec "$0" check -- true 2> >(cat)"#;
    shell.args(["60", "bash", "-c", script, env!("CARGO_BIN_EXE_cgc")]);
    shell.env("LIBCGC_PATH", cgc_tests::library().unwrap());
    let ran = Ran::from(shell.output().unwrap()).ends(0);
    assert!(ran.stdout.contains("no hidden pointers"), "{ran:?}");
}
