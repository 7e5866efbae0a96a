//! `cgc run` from outside: what reaches the program, and what is refused.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use nix::sys::signal::Signal;
use tempfile::TempDir;

const CGC: &str = env!("CARGO_BIN_EXE_cgc");
const EMPTY_MAIN: &str = "int main(void) { return 0; }";
const FREESTANDING: &str = r#"void _start(void) { __asm__("mov $60, %eax; syscall"); }"#;
const OWN_MALLOC: &str = "void *malloc(unsigned long size) { return (void *)(size & 0); }
                          int main(void) { return 0; }";
const POOL_VARIABLES: [&str; 4] = [
    "PYTHONMALLOC",
    "PYTHONDEVMODE",
    "G_SLICE",
    "GLIBCXX_FORCE_NEW",
];

/// A scratch directory in which programs are made and run.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.0).env_remove("LD_PRELOAD");
        command.env("LIBCGC_PATH", cgc_tests::library().unwrap());
        command.env("XDG_CACHE_HOME", self.path("cache"));
        for name in POOL_VARIABLES {
            command.env_remove(name);
        }
        command
    }

    fn run(&self, arguments: &[&str]) -> Output {
        self.command(CGC)
            .arg("run")
            .args(arguments)
            .output()
            .unwrap()
    }

    fn shell(&self, script: &str) -> Output {
        self.command("sh")
            .args(["-c", script])
            .env("cgc", CGC)
            .output()
            .unwrap()
    }

    /// Written by a child: a file that this process holds open for writing while another test
    /// forks could not be executed.
    fn write(&self, name: &str, contents: &[u8], mode: u32) {
        let mut tee = self.command("tee");
        let mut tee = tee
            .arg(name)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        tee.stdin.take().unwrap().write_all(contents).unwrap();
        assert!(tee.wait().unwrap().success());
        fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    fn compile(&self, name: &str, source: &str, flags: &[&str]) {
        fs::write(self.path("source.c"), source).unwrap();
        let mut cc = self.command("cc");
        succeeds(
            cc.args(["source.c", "-o", name])
                .args(flags)
                .output()
                .unwrap(),
        );
    }

    /// A working program with some bytes changed.
    fn patched(&self, name: &str, offset: usize, bytes: &[u8]) {
        let mut program = fs::read("/bin/sh").unwrap();
        program[offset..][..bytes.len()].copy_from_slice(bytes);
        self.write(name, &program, 0o755);
    }

    #[track_caller]
    fn fails(&self, arguments: &[&str], status: i32, cause: &str) {
        let output = self.run(arguments);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains(cause), "{arguments:?}: {said}");
        assert_eq!(output.status.code(), Some(status), "{arguments:?}: {said}");
    }
}

#[track_caller]
fn succeeds(output: Output) -> String {
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
    String::from_utf8(output.stdout)
        .unwrap()
        .trim_end()
        .to_owned()
}

#[test]
fn bounds_a_leak_and_logs_what_report_reads() {
    let folder = Folder::new();
    folder.compile("leaky", include_str!("programs/leaky.c"), &[]);
    assert_eq!(succeeds(folder.shell("./leaky")), "unbounded");
    assert_eq!(
        succeeds(folder.run(&["--stats", "log", "./leaky"])),
        "bounded"
    );
    let report = succeeds(folder.shell(r#""$cgc" report log"#));
    assert!(
        report.contains("exited") && report.contains("longest"),
        "{report}"
    );
}

#[test]
fn spare_reaches_the_library_and_the_report_shows_what_was_spared() {
    let folder = Folder::new();
    folder.compile("hides", include_str!("programs/hides_a_block.c"), &[]);
    let outcome = |spare: &str| {
        let said = succeeds(folder.run(&["--spare", spare, "--stats", "log", "./hides"]));
        let report = succeeds(folder.shell(r#""$cgc" report log && rm log"#));
        assert!(report.starts_with("The leak is bounded"), "{report}");
        let spared = report.lines().find_map(|line| line.strip_prefix("Spared"));
        (said, spared.expect(&report).trim().to_owned())
    };
    let (said, spared) = outcome("4M");
    assert_eq!(said, "intact");
    assert!(spared.contains("iB at the last collection"), "{spared}");
    assert_eq!(
        outcome("off"),
        ("reused".into(), "0 B at the last collection".into())
    );
}

#[test]
fn logs_to_the_journals_socket_and_no_other_and_never_waits_for_it() {
    let folder = Folder::new();
    folder.compile("leaky", include_str!("programs/leaky.c"), &[]);
    let received = |is_journal: bool, stress: &str| {
        let (mut ours, theirs) = UnixStream::pair().unwrap();
        let theirs = fs::File::from(OwnedFd::from(theirs));
        let socket = theirs.metadata().unwrap();
        let inode = socket.ino() + u64::from(!is_journal);
        let output = folder
            .command(CGC)
            .args([
                "run",
                "--stats",
                "/dev/stderr",
                // By its rate a slow run would get more collections than the socket holds.
                "--growth=80",
                "--stress",
                stress,
                "./leaky",
            ])
            .env("JOURNAL_STREAM", format!("{}:{inode}", socket.dev()))
            .stderr(theirs)
            .output();
        assert_eq!(succeeds(output.unwrap()), "bounded");
        let mut text = String::new();
        ours.read_to_string(&mut text).unwrap();
        text
    };
    assert!(received(true, "off").contains(r#""event":"exit""#));
    assert!(!received(false, "off").contains("version"));
    // A thousand records are more than the unread socket holds.
    assert!(received(true, "256K").ends_with("}\n"));
}

#[test]
fn leaves_arguments_streams_pid_and_status_alone() {
    let folder = Folder::new();
    let script = r#"echo in | "$cgc" run sh -c 'cat; echo "$0|$1" >&2; exit 42' --help 'a b'"#;
    let output = folder.shell(script);
    assert_eq!(output.stdout, b"in\n");
    assert_eq!(output.stderr, b"--help|a b\n");
    assert_eq!(output.status.code(), Some(42));

    let pids = succeeds(folder.shell(r#"echo $$; exec "$cgc" run sh -c 'echo $$'"#));
    assert_eq!(pids.lines().next(), pids.lines().nth(1));
    let killed = folder.run(&["--", "sh", "-c", "kill -TERM $$"]);
    assert_eq!(killed.status.signal(), Some(Signal::SIGTERM as i32));
    succeeds(folder.shell(r#""$cgc" run sh -c '! test -e /proc/$$/fd/0' <&-"#));
}

#[test]
fn passes_on_ignored_signals_and_no_others() {
    let folder = Folder::new();
    for setup in ["", "trap '' PIPE HUP;"] {
        let ignored = |launcher| {
            let line = succeeds(
                folder.shell(&format!("{setup} {launcher} grep SigIgn /proc/self/status")),
            );
            // The higher ones are glibc's own.
            u64::from_str_radix(line.trim_start_matches("SigIgn:\t"), 16).unwrap() & 0x7fff_ffff
        };
        assert_eq!(ignored(r#""$cgc" run"#), ignored(""), "after {setup:?}");
    }
}

#[test]
fn keeps_an_existing_preload_also_when_nested() {
    let script = r#"LD_PRELOAD=libm.so.6 "$cgc" run "$cgc" run printenv LD_PRELOAD"#;
    let expected = format!("{}:libm.so.6", cgc_tests::library().unwrap().display());
    assert_eq!(succeeds(Folder::new().shell(script)), expected);
}

#[test]
fn spill_reaches_the_library_and_the_report_shows_what_was_spilled() {
    let folder = Folder::new();
    folder.compile("history", include_str!("../../demos/history.c"), &[]);
    let report = succeeds(folder.shell(
        r#""$cgc" run --spill . --spill-max 1G --stats log ./history 64 > /dev/null &&
           "$cgc" report log --html page && grep -q Spilled page"#,
    ));
    assert!(report.contains("MiB of it is on disk"), "{report}");
    assert!(report.contains("\nSpilled "), "{report}");
    assert!(!report.contains("unknown"), "{report}");
}

#[test]
fn refuses_an_unfit_spill_directory() {
    let folder = Folder::new();
    for (directory, cause) in [
        ("missing", "No such file"),
        ("/etc/passwd", "not a directory"),
        ("/dev/shm", "tmpfs"),
        ("on", "name a directory"),
    ] {
        let script = format!(r#"! "$cgc" run --spill {directory} touch ran 2>&1 && ! test -e ran"#);
        let said = succeeds(folder.shell(&script));
        assert!(said.contains(cause), "{said}");
    }
}

#[test]
fn turns_flags_into_settings() {
    let folder = Folder::new();
    let environment = succeeds(folder.shell(
        r#"CGC_FREE=honor CGC_POINTERS=aligned "$cgc" run --collector Mark-Sweep --free ignore \
           --growth 50% --max-heap 2GiB --stress 1m --stats log-%p --spare 3M --markers 1 \
           --keep a --keep b,c env |
           grep ^CGC_"#,
    ));
    let stats = format!("STATS={}", folder.path("log-%p").display());
    let mut settings: Vec<_> = environment
        .lines()
        .filter_map(|line| line.strip_prefix("CGC_"))
        .collect();
    settings.sort();
    let expected = format!(
        "COLLECTOR=Mark-Sweep FREE=ignore GROWTH=50 KEEP=a,b,c MARKERS=1 MAX_HEAP=2147483648 \
         POINTERS=aligned SPARE=3145728 {stats} STRESS=1048576"
    );
    assert_eq!(settings.join(" "), expected);
}

#[test]
fn a_flag_that_is_off_overrides_its_variable() {
    let folder = Folder::new();
    folder.compile("leaky", include_str!("programs/leaky.c"), &[]);
    let unbounded = folder.run(&["--collector", "OFF", "./leaky"]);
    assert_eq!(succeeds(unbounded), "unbounded");
    let bounded = folder.shell(
        r#"CGC_COLLECTOR=none CGC_MAX_HEAP=4K CGC_STATS=log CGC_KEEP=leaky "$cgc" run \
           --collector on --max-heap unlimited --stats off --keep none --stress no --spare false \
           --markers 0 ./leaky && ! test -e log && ! test -e off"#,
    );
    assert_eq!(succeeds(bounded), "bounded");
}

/// Prints the switches with builtins alone, so that `PATH` can be a folder of the test's.
const SHOW_SWITCHES: &str =
    r#"/bin/sh -c 'echo "${PYTHONMALLOC-no} ${G_SLICE-no} ${GLIBCXX_FORCE_NEW-no}"'"#;

#[test]
fn sends_pools_to_malloc_unless_the_user_has_chosen() {
    let folder = Folder::new();
    for subcommand in ["run", "check", "leaks"] {
        let switches = |variables, flag| {
            succeeds(folder.shell(&format!(
                r#"PATH=$PWD {variables} "$cgc" {subcommand} {flag} {SHOW_SWITCHES} 2>report"#
            )))
        };
        assert_eq!(switches("", ""), "malloc always-malloc 1");
        assert_eq!(switches("", "--leave-pools"), "no no no");
        assert_eq!(switches("PYTHONMALLOC=debug G_SLICE=", ""), "debug  1");
    }
}

#[test]
fn leaves_a_python_that_the_switch_would_harm() {
    let folder = Folder::new();
    succeeds(folder.shell(
        "mkdir plain free venv && touch plain/python3.13 plain/python3.13-config free/python3.13t &&
         cp /bin/sh free/python3 && ln -s ../free/python3 venv/python3",
    ));
    let script = format!("#!venv/python3\n{SHOW_SWITCHES}");
    folder.write("script", script.as_bytes(), 0o755);
    let python_switch = |variables, command: &str| {
        let line = format!(r#"PATH=plain {variables} "$cgc" run {command}"#);
        succeeds(folder.shell(&line)).replace(" always-malloc 1", "")
    };
    assert_eq!(python_switch("", SHOW_SWITCHES), "malloc");
    for variables in ["PATH=plain:free", "PATH=venv", "PYTHONDEVMODE=1"] {
        assert_eq!(python_switch(variables, SHOW_SWITCHES), "no", "{variables}");
    }
    for words in ["venv/python3", "-X dev", "-Xdev"] {
        let command = format!("{SHOW_SWITCHES} {words}");
        assert_eq!(python_switch("", &command), "no", "{words}");
    }
    assert_eq!(python_switch("", "./script"), "no");
}

/// `command` leaks 200 MiB or more from a pool, and checks what it keeps there.
#[track_caller]
fn is_bounded_only_with_the_switch(folder: &Folder, command: &str) {
    let peak_mib = |flag: &str| {
        let run = cgc_tests::Run::new("sh").unwrap();
        let line = format!(r#"cd "$1" && exec "$0" run {flag} {command}"#);
        let run = run.args(["-c", &line, CGC]).arg(folder.0.path());
        let run = run.env("LIBCGC_PATH", cgc_tests::library().unwrap());
        let outcome = run.passes().unwrap();
        assert_eq!(outcome.stdout, "intact\n");
        outcome.peak / cgc_tests::MIB
    };
    let (switched, left) = (peak_mib(""), peak_mib("--leave-pools"));
    assert!(switched < 100 && left > 200, "{switched} and {left} MiB");
}

#[test]
#[ignore = "needs Debian's packages; make test-programs runs it"]
fn bounds_a_leak_in_pythons_pool() {
    let folder = Folder::new();
    fs::write(folder.path("pool.py"), include_str!("programs/pool.py")).unwrap();
    is_bounded_only_with_the_switch(&folder, "/usr/bin/python3 pool.py");
}

#[test]
#[ignore = "needs Debian 12's GLib; make test-programs runs it"]
fn bounds_a_leak_in_glibs_pool() {
    let folder = Folder::new();
    let source = include_str!("programs/pool_glib.c");
    folder.compile("pool", source, &["-l:libglib-2.0.so.0"]);
    is_bounded_only_with_the_switch(&folder, "./pool");
}

#[test]
#[ignore = "needs Debian's packages; make test-programs runs it"]
fn bounds_a_leak_in_libstdcxxs_pools() {
    let folder = Folder::new();
    fs::write(folder.path("pool.cc"), include_str!("programs/pool.cc")).unwrap();
    succeeds(folder.shell("g++ -O1 pool.cc -o pool"));
    is_bounded_only_with_the_switch(&folder, "./pool");
}

#[test]
fn logs_in_a_directory_whose_name_looks_like_a_pattern() {
    let script = r#"mkdir 100%pure && cd 100%pure && "$cgc" run --stats log true && cat log"#;
    assert!(succeeds(Folder::new().shell(script)).contains(r#""event":"exit""#));
}

#[test]
fn rejects_bad_settings_and_libraries() {
    let folder = Folder::new();
    folder.write("text.so", b"not a library", 0o644);
    folder.fails(&["--collector", "fast", "true"], 2, "mark-sweep");
    folder.fails(&["--max-heap", "lots", "true"], 2, "64M");
    folder.fails(&["--max-heap", "on", "true"], 2, "needs a size");
    folder.fails(&["--keep", "on", "true"], 2, "names of functions");
    folder.fails(&["--stats", "no/such/log", "true"], 2, "no such directory");
    folder.fails(
        &["--library", "none.so", "true"],
        2,
        "no library at none.so",
    );
    folder.fails(&["--library", "text.so", "true"], 2, "not a valid ELF file");
}

#[test]
fn finds_the_library_in_its_prefix_even_with_a_space_in_the_path() {
    succeeds(Folder::new().shell(
        r#"mkdir -p 'my prefix/bin' 'my prefix/lib' && cp "$cgc" 'my prefix/bin' &&
           cp "$LIBCGC_PATH" 'my prefix/lib/libcgc.so' && unset LIBCGC_PATH &&
           'my prefix/bin/cgc' run grep -q libcgc.so /proc/self/maps"#,
    ));
}

#[test]
fn refuses_what_preloading_cannot_reach() {
    let folder = Folder::new();
    folder.compile("static", FREESTANDING, &["-nostdlib", "-static"]);
    folder.compile("static-pie", FREESTANDING, &["-nostdlib", "-static-pie"]);
    folder.compile(
        "musl",
        EMPTY_MAIN,
        &["-Wl,--dynamic-linker=/lib/ld-musl-x86_64.so.1"],
    );
    folder.compile(
        "foreign",
        EMPTY_MAIN,
        &["-Wl,--dynamic-linker=/no/such/ld.so"],
    );
    folder.compile("own", OWN_MALLOC, &["-s"]);
    folder.compile("hidden", OWN_MALLOC, &["-fvisibility=hidden"]);
    folder.patched("narrow", 4, &[1]);
    folder.patched("arm", 18, &[183, 0]);
    folder.write("cut", &fs::read("/bin/sh").unwrap()[..100], 0o755);
    folder.write("setuid", &fs::read("/bin/sh").unwrap(), 0o4700);
    folder.write("setgid", &fs::read("/bin/sh").unwrap(), 0o2710);
    folder.write("windows", b"MZ\x90\0", 0o755);
    folder.write("plain", b"", 0o644);
    for (program, cause) in [
        ("./static", "statically linked"),
        ("./static-pie", "statically linked"),
        ("./musl", "against musl"),
        ("./foreign", "/no/such/ld.so"),
        ("./own", "its own malloc"),
        ("./hidden", "its own malloc"),
        ("./narrow", "32-bit"),
        ("./arm", "Aarch64"),
        ("./cut", "not a valid ELF file"),
        ("./setuid", "set-uid"),
        ("./setgid", "set-gid"),
        ("./windows", "neither"),
        ("./plain", "not an executable"),
        ("/", "not an executable"),
    ] {
        folder.fails(&[program], 126, cause);
    }
    folder.fails(&["no-such-program"], 127, "not found");
    folder.fails(&["musl"], 127, "did you mean ./musl");
}

#[test]
fn accepts_programs_that_only_look_out_of_reach() {
    let folder = Folder::new();
    let takes_address = "#include <stdlib.h>
                         int main(void) { void *(*volatile get)(size_t) = malloc; return !get(1); }";
    folder.compile("fixed", takes_address, &["-fno-pie", "-no-pie"]);
    succeeds(folder.run(&["./fixed"]));
    succeeds(folder.run(&["/lib64/ld-linux-x86-64.so.2", "./fixed"]));
}

#[test]
fn follows_scripts_to_their_interpreter() {
    let folder = Folder::new();
    folder.compile("static", FREESTANDING, &["-nostdlib", "-static"]);
    for (name, script) in [
        ("good", "#!/usr/bin/env sh\ngrep -q libcgc /proc/$$/maps"),
        ("bare", "grep -q libcgc /proc/$$/maps"),
        ("inner", "#!/usr/bin/env ./static\n"),
        ("outer", "#!./inner\n"),
        ("loop", "#!./loop\n"),
        ("dos", "#!/bin/sh\r\n"),
    ] {
        folder.write(name, script.as_bytes(), 0o755);
    }
    succeeds(folder.run(&["./good"]));
    succeeds(folder.run(&["./bare"]));
    folder.fails(&["./outer"], 126, r#""./static" is statically linked"#);
    folder.fails(&["./loop"], 126, "too many levels");
    folder.fails(&["./dos"], 127, r#"/bin/sh\r"#);
}
