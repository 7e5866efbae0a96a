//! `cgc collect`.

use std::os::unix::process::CommandExt;

use nix::sys::ptrace;
use nix::sys::signal::killpg;

use super::*;

/// The second request finds the thread in the wait that the first has restarted.
#[track_caller]
fn collects(service: Service) {
    let text = succeeds(&mut service.cgc("collect"));
    assert!(text.contains("reclaimed 4"), "{text}");
    let status = service.status();
    assert!(
        status["reclaimed_bytes"].as_u64() > Some(40 * MIB),
        "{status}"
    );
    assert!(status["heap_bytes"].as_u64() < Some(24 * MIB), "{status}");
    assert!(status["spared_bytes"].as_u64() >= Some(4000), "{status}");
    succeeds(&mut service.cgc("collect"));
    assert!(Some(service.number("collections")) > status["collections"].as_u64());
    service.ends_soundly();
}

#[test]
fn wakes_every_kind_of_wait_unnoticed() {
    for wait in "pause read epoll poll select sleep sigsuspend sigwait semaphore".split(' ') {
        eprintln!("{wait}");
        collects(Service::start(wait));
        collects(Service::start(&format!("{wait} threads")));
    }
    collects(Service::start("epoll handler"));
    collects(Service::start("vectors"));
    collects(Service::start("rounding"));
    collects(Service::start("epoll main-ended"));
    collects(Service::start("epoll priority-mutex"));
    collects(Service::spawn(
        Service::command("epoll").env("CGC_COLLECTOR", "mark-sweep"),
    ));
}

#[test]
fn wakes_a_wait_for_io_uring() {
    // SAFETY: without parameters the call fails, by EFAULT unless it is forbidden.
    unsafe { nix::libc::syscall(nix::libc::SYS_io_uring_setup, 1, 0_usize) };
    if nix::errno::Errno::last() != nix::errno::Errno::EFAULT {
        has(false, "io_uring");
        return;
    }
    collects(Service::start("ring"));
}

#[test]
fn a_wait_with_its_own_mask_is_left_alone_on_an_old_kernel() {
    let as_if_old = |service: &Service| {
        let mut command = Command::new("setarch");
        command.args([
            "x86_64",
            "--uname-2.6",
            env!("CARGO_BIN_EXE_cgc"),
            "collect",
        ]);
        command.arg(service.id.to_string());
        command
    };
    let (masked, plain) = (Service::start("sigsuspend"), Service::start("pause"));
    is_refused(&mut as_if_old(&masked), "signal mask");
    succeeds(&mut as_if_old(&plain));
    masked.ends_soundly();
    plain.ends_soundly();
}

#[test]
fn a_busy_process_answers_from_malloc() {
    for line in ["allocate", "allocate coroutine"] {
        let service = Service::start(line);
        // So that it cannot be visited.
        ptrace::seize(Pid::from_raw(service.id), ptrace::Options::empty()).unwrap();
        let before = service.number("collections");
        succeeds(&mut service.cgc("collect"));
        assert!(service.number("collections") > before);
        assert!(service.number("reclaimed_bytes") > 40 * MIB);
    }
}

#[test]
fn a_process_that_never_waits_and_seldom_allocates_answers() {
    collects(Service::start("compute"));
    collects(Service::start("compute worker"));
}

#[test]
fn a_process_that_has_never_allocated_answers() {
    let service = Service::start("pause no-heap");
    assert!(succeeds(&mut service.cgc("collect")).contains("reclaimed 0"));
    succeeds(&mut service.cgc("leaks --for 10ms --pid"));
    service.ends_soundly();
}

#[test]
fn several_commands_at_once_end_no_timeout_early() {
    for line in ["timeouts", "timeouts worker"] {
        let service = Service::start(line);
        let before = service.number("collections");
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| (0..12).for_each(|_| _ = succeeds(&mut service.cgc("collect"))));
            }
        });
        assert_eq!(service.number("collections"), before + 36);
        service.ends_soundly();
    }
}

#[test]
fn a_wait_goes_on_for_only_what_is_left_of_its_timeout() {
    let service = Service::start("long-epoll");
    service.appearance();
    thread::sleep(Duration::from_millis(100));
    succeeds(&mut service.cgc("collect"));
    let waits = format!("{} ", nix::libc::SYS_epoll_pwait);
    eventually("it waits again", || {
        service.file("syscall").starts_with(&waits)
    });
    let call = service.file("syscall");
    let timeout = call.split(" 0x").nth(4).unwrap();
    assert!(
        (900_000..=999_900).contains(&u64::from_str_radix(timeout, 16).unwrap()),
        "{call}"
    );
    service.ends_soundly();
}

#[test]
fn a_killed_command_does_no_harm() {
    for line in ["epoll", "timeouts worker"] {
        let service = Service::start(line);
        let started = Instant::now();
        succeeds(&mut service.cgc("collect"));
        let whole = started.elapsed().min(Duration::from_millis(60));
        for step in 0..60 {
            let mut command = service.cgc("collect");
            let mut command = command
                .stdout(Stdio::null())
                .process_group(0)
                .spawn()
                .unwrap();
            thread::sleep(whole * (30 + step) / 90);
            killpg(Pid::from_raw(command.id() as i32), Signal::SIGKILL).unwrap();
            command.wait().unwrap();
        }
        succeeds(&mut service.cgc("collect"));
        service.ends_soundly();
    }
}

#[test]
fn a_signal_just_before_a_visit_has_its_usual_effect() {
    let sender = compile("signal_first", &["-shared", "-fPIC", "-ldl"]);
    let collect_after = |signal: Signal, service: &Service| {
        let mut command = service.cgc("collect");
        command.env("LD_PRELOAD", &sender);
        command.env("SIGNAL", (signal as i32).to_string());
        command
    };
    let mut service = Service::start("epoll");
    succeeds(&mut collect_after(Signal::SIGWINCH, &service));
    collect_after(Signal::SIGUSR1, &service).output().unwrap();
    assert_eq!(service.line(), "intact\n");
}

#[test]
fn a_visit_that_fails_does_not_end_the_wait() {
    let fault = compile("no_vectors", &["-shared", "-fPIC", "-ldl"]);
    let service = Service::start("epoll");
    is_refused(service.cgc("collect").env("LD_PRELOAD", fault), "EIO");
    service.ends_soundly();
}

#[test]
fn reaches_a_container() {
    Service::in_container("epoll")
        .into_iter()
        .for_each(collects);
}

#[test]
fn reaches_a_process_that_has_confined_itself() {
    if is_root() {
        for line in [
            "epoll chroot",
            "epoll nobody",
            "epoll chroot nobody threads",
        ] {
            collects(Service::start(line));
        }
    }
}

#[test]
fn a_stopped_process_is_read_but_not_asked() {
    let service = Service::start("sleep");
    service.signal(Signal::SIGSTOP);
    eventually("it has stopped", || {
        service.file("status").contains("State:\tT")
    });
    assert!(service.number("heap_bytes") > 48 * MIB);
    is_refused(&mut service.cgc("collect"), "is stopped");
    service.signal(Signal::SIGCONT);
    collects(service);
}

#[test]
fn says_why_there_can_be_no_collection() {
    let without_collector = Service::spawn(Service::command("epoll").env("CGC_COLLECTOR", "none"));
    for (service, cause) in [
        (Service::start("epoll filter"), "seccomp filter"),
        (Service::start("epoll paused"), "cgc_pause"),
        (Service::start("epoll deaf-thread"), "would not stop"),
        (without_collector, "CGC_COLLECTOR is none"),
    ] {
        service.appearance();
        is_refused(&mut service.cgc("collect"), cause);
        assert!(service.status()["cause"].as_str().unwrap().contains(cause));
        assert!(succeeds(&mut service.cgc("status")).contains(cause));
        service.ends_soundly();
    }
}

#[test]
fn leaves_alone_what_is_not_safe_to_wake() {
    let refuses = |line, cause| {
        let service = Service::start(line);
        let before = service.number("collections");
        is_refused(&mut service.cgc("collect"), cause);
        assert_eq!(service.number("collections"), before);
        service.ends_soundly();
    };
    thread::scope(|scope| {
        scope.spawn(|| refuses("epoll handler-in-wrapper", "not safe to wake"));
        scope.spawn(|| refuses("sigwait full-signal-stack", "not safe to wake"));
        scope.spawn(|| refuses("epoll coroutine", "not safe to wake"));
        scope.spawn(|| refuses("read coroutine", "not safe to wake"));
        scope.spawn(|| refuses("foreign-fs", "not safe to wake"));
        scope.spawn(|| refuses("foreign-fs coroutine", "not safe to wake"));
        scope.spawn(|| refuses("spin", "no thread is in a wait"));
        scope.spawn(|| refuses("epoll unseen-filter", "seccomp filter"));
    });
    collects(Service::start("epoll threads handler-in-wrapper"));
}

#[test]
fn collects_behind_a_mild_filter() {
    collects(Service::start("epoll mild-filter"));
}

#[test]
fn names_the_debugger_that_is_in_the_way() {
    let service = Service::start("epoll");
    ptrace::seize(Pid::from_raw(service.id), ptrace::Options::empty()).unwrap();
    is_refused(&mut service.cgc("collect"), "is tracing it");
}

#[test]
fn a_resumed_sleep_on_a_small_signal_stack_goes_on() {
    let service = Service::start("sleep small-signal-stack");
    service.appearance();
    for (signal, state) in [
        (Signal::SIGSTOP, "(stopped)"),
        (Signal::SIGCONT, "(sleeping)"),
    ] {
        service.signal(signal);
        eventually(state, || service.file("status").contains(state));
    }
    is_refused(&mut service.cgc("collect"), "not safe to wake");
    service.ends_soundly();
}

/// Spilled blocks are never reclaimed, so asking often must not make short-lived ones look cold.
#[test]
fn only_growth_makes_memory_cold() {
    let folder = tempfile::tempdir().unwrap();
    let mut service =
        Service::spawn(Service::command("read steps").env("CGC_SPILL", folder.path()));
    let mut step = || {
        service.signal(Signal::SIGUSR2);
        assert!(service.line().contains("grown"));
        succeeds(&mut service.cgc("collect"));
        service.number("spilled_bytes")
    };
    let spilled: Vec<_> = (0..40).map(|_| step()).collect();
    let rounds = spilled.windows(2).filter(|it| it[1] > it[0]).count();
    assert!((2..=10).contains(&rounds), "{spilled:?}");
    service.ends_soundly();
}
