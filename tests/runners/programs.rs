//! Makes a test of every script in `tests/programs`: a real program must print the same on glibc
//! and in each of three modes of the library.
//!
//! A script sets `LD_PRELOAD=$LIB` on the program under test alone, so the statistics are its own.

use anyhow::{Context, Result, ensure};
use cgc_tests::{
    Build, COLLECTORS, MIB, Outcome, Run, files_in, library, on_glibc, with_each_collector,
};
use libtest_mimic::{Arguments, Trial};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

const PRELUDE: &str = r#"
set -e -o pipefail
wait_until() {
    for _ in {1..1200}; do "$@" &>/dev/null && return; sleep 0.05; done
    echo "gave up waiting for: $*" >&2; return 1
}
source "$0"
"#;

/// A script with this line need not reclaim anything when its frees are ignored.
const LEAVES_NO_GARBAGE: &str = "# Frees too little to leave garbage.";

/// Writes 300,000 lines of three words, the same every time.
fn write_words(path: &Path) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    let mut state = 1_u64;
    for _ in 0..300_000 {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        writeln!(
            file,
            "{:x} {} w{}",
            state >> 40,
            (state >> 24) & 0xFFFF,
            (state >> 12) & 0xFFF
        )?;
    }
    Ok(file.flush()?)
}

fn prepare(script: &Path) -> Result<Run> {
    let run = Run::new("bash")?.args(["-c", PRELUDE]).arg(script);
    write_words(&run.folder().join("words.txt"))?;
    let threaded = Build::of("tests/cases/threads.c").flag("-O0").compile()?;
    Ok(run
        .env("THREADED", threaded)
        .time_limit(Duration::from_secs(300)))
}

fn compare(script: &Path) -> Result<()> {
    let expected = prepare(script)?
        .passes()
        .context("without the library")?
        .stdout;
    ensure!(!expected.is_empty(), "the script prints nothing");
    if on_glibc() {
        return Ok(());
    }
    let same_with = |collector: &str, setting: Option<(&str, &str)>| -> Result<Outcome> {
        let mut run = prepare(script)?.env("LIB", library()?).collector(collector);
        if let Some((name, value)) = setting {
            run = run.env(name, value);
        }
        let outcome = run.passes()?;
        ensure!(
            outcome.stdout == expected,
            "printed:\n{}\nexpected:\n{expected}",
            outcome.stdout
        );
        Ok(outcome)
    };
    let [default, other] = COLLECTORS;

    let plain = same_with(default, None).context("by default")?;
    ensure!(
        plain.stats()?.events("exit").count() > 0,
        "the library was not loaded"
    );

    let stressed = same_with(default, Some(("CGC_STRESS", "1M"))).context("with CGC_STRESS=1M")?;
    ensure!(
        stressed.stats()?.events("collection").count() > 0,
        "no collection under stress"
    );

    let leaves_garbage = !fs::read_to_string(script)?.contains(LEAVES_NO_GARBAGE);
    for collector in [default, other] {
        let context = || format!("with CGC_FREE=ignore under {collector}");
        let leaking = same_with(collector, Some(("CGC_FREE", "ignore"))).with_context(context)?;
        if leaves_garbage {
            leaking.reclaimed_garbage().with_context(context)?;
        }
    }
    Ok(())
}

/// jq 1.6 leaks two blocks whenever `ltrimstr` gets a number. Later releases do not, so for them
/// frees are ignored to make the leak.
fn jq_leak_is_bounded() -> Result<()> {
    let jq = |count: u32| {
        Run::new("jq").map(|run| {
            run.arg("-n")
                .arg(format!(r#"last(range({count})|"x"|ltrimstr(1))"#))
        })
    };
    let leaks = jq(1_000_000)?.passes()?.peak > 64 * MIB;
    if on_glibc() {
        return Ok(());
    }
    with_each_collector(|collector| {
        let run = jq(5_000_000)?.preloaded()?.collector(collector);
        let outcome = run
            .env("CGC_FREE", if leaks { "honor" } else { "ignore" })
            .passes()?;
        ensure!(outcome.stdout == "\"x\"\n", "printed {}", outcome.stdout);
        outcome.reclaimed_garbage()?;
        outcome.peaked_under(16 * MIB)
    })
}

fn trial(name: &str, check: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    Trial::test(name, || {
        check().map_err(|error| format!("{error:#}").into())
    })
}

fn main() -> Result<ExitCode> {
    let mut trials = vec![trial("jq_leak", jq_leak_is_bounded)];
    for (name, script) in files_in("tests/programs", "sh")? {
        trials.push(trial(&name, move || compare(&script)));
    }
    Ok(libtest_mimic::run(&Arguments::from_args(), trials).exit_code())
}
