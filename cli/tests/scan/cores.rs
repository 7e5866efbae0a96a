//! Core files, whole and damaged.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::*;

/// The only file in its folder.
pub struct Core(TempDir);

impl Core {
    fn path(&self) -> PathBuf {
        self.0
            .path()
            .read_dir()
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path()
    }

    fn scan(&self) -> Command {
        scan(&["--core", self.path().to_str().unwrap()])
    }

    pub fn report(&self) -> Value {
        json(&mut self.scan())
    }
}

fn by_kernel(scenario: &str) -> Option<(Program, Core)> {
    let pattern = fs::read_to_string("/proc/sys/kernel/core_pattern").unwrap();
    let is_allowed = Command::new("sh")
        .args(["-c", "ulimit -c unlimited"])
        .status()
        .unwrap();
    let is_plain = !pattern.contains(['|', '/', '@']) && is_allowed.success();
    has(is_plain, "core files in the working directory").then_some(())?;
    let (folder, mut command) = (TempDir::new().unwrap(), Command::new("sh"));
    command
        .args(["-c", "ulimit -c unlimited && exec \"$0\" $1"])
        .arg(&*KNOWN)
        .arg(scenario);
    let mut program = Program::asleep(command.current_dir(&folder));
    kill(Pid::from_raw(program.id as i32), Signal::SIGABRT).unwrap();
    assert!(program.child.wait().unwrap().core_dumped());
    Some((program, Core(folder)))
}

pub fn by_gdb(program: &Program) -> Core {
    let folder = TempDir::new().unwrap();
    succeeds(
        Command::new("gcore")
            .arg(program.id.to_string())
            .current_dir(&folder),
    );
    Core(folder)
}

const SCENARIOS: [&str; 4] = ["mixed", "untouched", "in_a_register", "blocked_break"];

#[test]
fn reads_the_kernels_core() {
    for (program, core) in SCENARIOS.into_iter().map_while(by_kernel) {
        let report = core.report();
        program.assert_parts(&report, &PARTS);
        assert_eq!(
            (&report["name"], &report["is_estimate"]),
            (&"parts".into(), &false.into())
        );

        // A copy that has lost its holes.
        fs::write(core.path(), fs::read(core.path()).unwrap()).unwrap();
        program.assert_parts(&core.report(), &PARTS);
    }
}

#[test]
#[ignore = "needs gdb"]
fn reads_the_core_of_gcore() {
    for scenario in SCENARIOS {
        let program = Program::scenario(scenario);
        let report = by_gdb(&program).report();
        // From 2.42 on a stack's guard lies inside its mapping, at which an older gdb gives up.
        let is_whole = !report["notes"]
            .to_string()
            .contains("lacks the stacks of 3 threads");
        assert_eq!(report["is_estimate"], !is_whole);
        if has(is_whole, "a gdb that dumps this glibc's stacks") {
            program.assert_parts(&report, &PARTS);
        }
        if scenario == "mixed" {
            assert_says(&report, "global `sessions` in parts");
            assert_says(&report, "thread-local `history` in parts");
        }
        // gdb has read every page.
        program.assert_parts(&program.report(), &PARTS);
    }
}

#[test]
fn says_what_is_wrong_with_a_file() {
    let core = Core(TempDir::new().unwrap());
    for (contents, words) in [
        (&b""[..], "not a core file"),
        (b"some text\n", "not a core file"),
        (b"\x28\xb5\x2f\xfd\x24\x00", "compressed"),
        (b"\x7fELF\x02\x01\x01", "cut off"),
        (&fs::read(&*KNOWN).unwrap(), "is a program or library"),
    ] {
        fs::write(core.0.path().join("core"), contents).unwrap();
        assert_fails(&mut core.scan(), words);
    }
    assert_fails(
        &mut scan(&["--core", "/nowhere/core"]),
        "cannot read /nowhere/core",
    );
    assert_fails(&mut scan(&["--core", "/"]), "cannot read /");
}

/// A report that adds up, or an error of the command's own.
#[track_caller]
fn report_or_error(core: &Core, what: &str) -> Option<Value> {
    let mut command = Command::new("timeout");
    command.args([
        "120",
        env!("CARGO_BIN_EXE_cgc"),
        "scan",
        "--json",
        "--samples",
        "--core",
    ]);
    let output = command.arg(core.path()).output().unwrap();
    if output.status.code() == Some(2) && output.stderr.starts_with(b"cgc: cannot scan") {
        return None;
    }
    assert!(output.status.success(), "{what}: {output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let length = fs::metadata(core.path()).unwrap().len();
    assert!(
        number(&report, "total_bytes") <= length,
        "{what}: {report:#}"
    );
    Some(report)
}

#[test]
fn a_cut_off_core_gives_an_error_or_says_that_it_is_partial() {
    let Some((_, core)) = by_kernel("small") else {
        return;
    };
    let file = File::options().write(true).open(core.path()).unwrap();
    let (mut length, mut reports) = (file.metadata().unwrap().len() - 16384, 0);
    while length > 0 {
        file.set_len(length).unwrap();
        if let Some(report) = report_or_error(&core, &format!("{length} bytes")) {
            assert_says(&report["notes"], "cut off");
            reports += 1;
        }
        length = length * 2 / 5;
    }
    assert!(reports > 3);
}

/// `TEST_DAMAGE_ROUNDS` makes it longer.
#[test]
fn seeded_damage_never_crashes_or_hangs() {
    let Some((_, core)) = by_kernel("small") else {
        return;
    };
    let bytes = fs::read(core.path()).unwrap();
    let word = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
    // What matters is neither zero nor the filling of a block.
    let places = (0..bytes.len() - 7).step_by(8);
    let places = Vec::from_iter(places.filter(|&at| ![0, u64::MAX / 255].contains(&word(at))));
    let file = File::options().write(true).open(core.path()).unwrap();

    let (mut state, mut reports) = (0x2545_f491_4f6c_dd1d_u64, 0);
    let mut random = |below: usize| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        (state >> 16) as usize % below
    };
    let rounds = env::var("TEST_DAMAGE_ROUNDS").map_or(40, |it| it.parse().unwrap());
    for round in 0..rounds {
        // The headers and notes come first, and a stretch may hold an arena or a thread's record.
        let stretch = random(places.len() - 400);
        let (first, span) = [(0, 400), (0, 1500), (stretch, 400), (0, places.len())][round % 4];
        let count = 1 + random(span / 20);
        let damaged = Vec::from_iter((0..count).map(|_| places[first + random(span)]));
        for &at in &damaged {
            let values = [
                0,
                u64::MAX - random(32) as u64,
                1 << random(64),
                word(at) ^ 1 << random(64),
                word(at).wrapping_add(16 * random(8) as u64),
                word(places[random(places.len())]),
            ];
            file.write_all_at(&values[random(values.len())].to_le_bytes(), at as u64)
                .unwrap();
        }
        reports += report_or_error(&core, &format!("round {round}"))
            .iter()
            .count();
        for at in damaged {
            file.write_all_at(&bytes[at..at + 8], at as u64).unwrap();
        }
    }
    assert!(reports > rounds / 2);
}
