//! `cgc status`.

use std::io::Write;
use std::os::unix::process::CommandExt;

use super::*;

const ALL: [&str; 3] = ["status", "collect", "leaks --for 1s --pid"];

#[test]
fn shows_settings_and_the_counters_of_the_log() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("gc.jsonl");
    let mut command = Service::command("pause");
    let service = Service::spawn(command.env("CGC_STATS", &log).env("CGC_MAX_HEAP", "1G"));
    assert!(service.number("heap_bytes") > 48 * MIB);
    succeeds(&mut service.cgc("collect"));

    let (status, lines) = (service.status(), fs::read_to_string(&log).unwrap());
    let logged: Value = serde_json::from_str(lines.lines().last().unwrap()).unwrap();
    for field in ["version", "pid", "collector", "live_bytes", "spared_bytes"] {
        assert_eq!(status[field], logged[field], "{field}");
    }
    assert_eq!(status["collections"], logged["number"]);
    assert!(status["max_pause_ms"].as_f64() >= logged["pause_ms"].as_f64().map(|it| it - 0.01));
    assert_eq!(status["settings"]["max_heap"], 1 << 30);
    assert_eq!(status["settings"]["stats"], log.to_str().unwrap());
    assert!(status["cause"].is_null() && status["settings"]["stress"].is_null());
    let text = succeeds(&mut service.cgc("status"));
    assert!(
        text.contains("CGC_MAX_HEAP=1073741824") && text.contains("reclaimed  "),
        "{text}"
    );
    service.ends_soundly();
}

#[test]
fn shows_what_is_spilled() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Service::command("pause");
    command.env("CGC_SPILL_EAGER", "on");
    let service = Service::spawn(command.env("CGC_SPILL", folder.path()));
    succeeds(&mut service.cgc("collect"));
    // Empty pages that a spilled block gives back leave the heap, but not the file.
    assert!((MIB..=service.number("peak_heap_bytes")).contains(&service.number("spilled_bytes")));
    let text = succeeds(&mut service.cgc("status"));
    assert!(
        text.contains("CGC_SPILL=/") && text.contains("  spilled  "),
        "{text}"
    );
    service.ends_soundly();
}

#[test]
fn the_library_cannot_be_seen_before_or_after_it_is_asked() {
    let plain = Service::spawn(Service::command("epoll").env_remove("LD_PRELOAD"));
    let service = Service::start("epoll");
    assert_eq!(service.appearance(), plain.appearance());
    for line in ALL {
        succeeds(&mut service.cgc(line));
        eventually("it looks as before", || {
            service.appearance() == plain.appearance()
        });
    }
    service.ends_soundly();
}

#[test]
fn names_stay_text() {
    let service = Service::start("pause odd-name");
    assert_eq!(service.status()["program"], "a\"b\\c\n\x1b}\u{fffd}");
    assert!(!succeeds(&mut service.cgc("status")).contains('\x1b'));
    let metrics = succeeds(&mut service.cgc("status --prometheus"));
    let line = metrics
        .lines()
        .find(|line| line.starts_with("cgc_heap_bytes{"))
        .unwrap();
    assert!(line.contains(r#"program="a\"b\\c??}"#), "{line}");
    assert!(
        line.ends_with(&format!(" {}", service.number("heap_bytes"))),
        "{line}"
    );
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    for line in ["pause", "pause odd-name filter", "pause master"] {
        let metrics = succeeds(&mut Service::start(line).cgc("status --prometheus --children"));
        let mut command = Command::new("promtool");
        let promtool = command
            .args(["check", "metrics"])
            .stdin(Stdio::piped())
            .spawn();
        let mut promtool = promtool.expect("promtool, of Debian's package prometheus");
        promtool
            .stdin
            .take()
            .unwrap()
            .write_all(metrics.as_bytes())
            .unwrap();
        assert!(promtool.wait().unwrap().success(), "{metrics}");
    }
}

#[test]
fn says_what_is_wrong_with_the_process() {
    let plain = Service::spawn(Service::command("pause").env_remove("LD_PRELOAD"));
    for line in ALL {
        is_refused(&mut plain.cgc(line), "does not have the library");
        is_refused(
            &mut cgc(&format!("{line} {}", i32::MAX)),
            "there is no process",
        );
        is_refused(&mut cgc(&format!("{line} 0")), "invalid value");
    }
    plain.signal(Signal::SIGKILL);
    eventually("it is a zombie", || {
        plain.file("status").contains("State:\tZ")
    });
    is_refused(&mut plain.cgc("status"), "has ended");
}

#[test]
fn tells_other_versions_and_finds_a_renamed_or_deleted_library() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let with_panel = |name: &str, start: &[u8; 9]| {
        let mut bytes = fs::read(cgc_tests::library().unwrap()).unwrap();
        let at = bytes
            .windows(10)
            .position(|it| it == b"cgcpanel\x01\0")
            .unwrap();
        bytes[at..][..9].copy_from_slice(start);
        let path = folder.path().join(name);
        fs::write(&path, bytes).unwrap();
        let service = Service::spawn(Service::command("pause").env("LD_PRELOAD", &path));
        fs::remove_file(path).unwrap();
        service
    };
    let (older, newer) = (
        with_panel("libcgc.so", &[1; 9]),
        with_panel("libcgc.so", b"cgcpanel\x63"),
    );
    for line in ALL {
        is_refused(&mut older.cgc(line), "an older version of the library");
        is_refused(&mut newer.cgc(line), "interface 99");
    }
    succeeds(&mut with_panel("other.so", b"cgcpanel\x01").cgc("collect"));
    older.ends_soundly();
    newer.ends_soundly();
}

#[test]
fn only_a_debugger_may_ask() {
    if !is_root() {
        return;
    }
    let (service, command) = (
        Service::start("pause"),
        fs::File::open(env!("CARGO_BIN_EXE_cgc")).unwrap(),
    );
    let before = service.number("collections");
    for line in ALL {
        // By a descriptor, since that user may not reach the path.
        let mut stranger = Command::new("/proc/self/fd/0");
        stranger
            .stdin(command.try_clone().unwrap())
            .uid(65534)
            .gid(65534);
        is_refused(
            stranger.args(line.split(' ')).arg(service.id.to_string()),
            "permission denied",
        );
    }
    assert_eq!(service.number("collections"), before);
}
