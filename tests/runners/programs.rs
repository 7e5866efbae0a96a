//! Makes a test of every script in `tests/programs` and `tests/large_programs`: a real program
//! must print the same on glibc and in each mode of the library.
//!
//! A script sets `LD_PRELOAD=$LIB` on the program under test alone, so the statistics are its own.

use anyhow::{Context, Result, ensure};
use cgc_tests::{
    Build, COLLECTORS, MIB, Outcome, Run, files_in, in_repository, library, on_glibc,
    with_each_collector,
};
use libtest_mimic::{Arguments, Trial};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

/// A script with a line that starts so need not reclaim anything when its frees are ignored.
const LEAVES_NO_GARBAGE: &str = "# Frees too little to leave garbage";
/// One with this relies on sparing, which stress turns off, and cgc may say so.
const HIDES_POINTERS: &str = "# Hides pointers";
/// For one with this, a skipped collection is as good as a finished one.
const MAY_SKIP: &str = "# May skip every collection";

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
    let run = Run::new("bash")?.args([&in_repository("tests/support/script.sh"), script]);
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
    let text = fs::read_to_string(script)?;
    let says = |note| text.lines().any(|line| line.starts_with(note));
    let preloaded = || anyhow::Ok(prepare(script)?.marking_as_asked().env("LIB", library()?));
    let prints_the_same = |run: Run| -> Result<Outcome> {
        let outcome = run.finish()?;
        let is_notice = |line: &str| line.starts_with("cgc: the program hides pointers");
        match says(HIDES_POINTERS) && outcome.stderr.lines().all(is_notice) {
            true => outcome.succeeded()?,
            false => outcome.is_clean()?,
        }
        ensure!(
            outcome.stdout == expected,
            "printed:\n{}\nexpected:\n{expected}",
            outcome.stdout
        );
        Ok(outcome)
    };
    let was_excused = |outcome: &Outcome| {
        anyhow::Ok(says(MAY_SKIP) && outcome.stats()?.events("skipped").count() > 0)
    };

    prints_the_same(preloaded()?.without("CGC_STATS")).context("by default")?;

    let logged = prints_the_same(preloaded()?).context("with CGC_STATS")?;
    ensure!(
        logged.stats()?.events("exit").count() > 0,
        "the library was not loaded"
    );

    if !says(HIDES_POINTERS) {
        let run = preloaded()?.env("CGC_STRESS", "1M");
        let stressed = prints_the_same(run).context("with CGC_STRESS=1M")?;
        ensure!(
            stressed.stats()?.events("collection").count() > 0 || was_excused(&stressed)?,
            "no collection under stress"
        );
    }

    with_each_collector(|collector| {
        let run = preloaded()?.collector(collector).env("CGC_FREE", "ignore");
        // Sparing would hide what a forced way of marking misses.
        let spares = says(HIDES_POINTERS)
            || collector == COLLECTORS[0]
            || std::env::var_os("TEST_MARKING").is_none();
        let leaking = prints_the_same(run.env("CGC_SPARE", if spares { "" } else { "0" }))?;
        if says(LEAVES_NO_GARBAGE) || was_excused(&leaking)? {
            return Ok(());
        }
        leaking.reclaimed_garbage()
    })
    .context("with CGC_FREE=ignore")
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
        // An empty value is the default, which spares the first garbage until it proves common.
        for (spare, limit_mib) in [("0", 16), ("", 24)] {
            let run = jq(5_000_000)?.preloaded()?.collector(collector);
            let outcome = run
                .env("CGC_FREE", if leaks { "honor" } else { "ignore" })
                .env("CGC_SPARE", spare)
                .passes()?;
            ensure!(outcome.stdout == "\"x\"\n", "printed {}", outcome.stdout);
            outcome.reclaimed_garbage()?;
            outcome.peaked_under(limit_mib * MIB)?;
        }
        Ok(())
    })
}

fn trial(name: &str, check: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    Trial::test(name, || {
        check().map_err(|error| format!("{error:#}").into())
    })
}

fn main() -> Result<ExitCode> {
    let mut trials = vec![trial("jq_leak", jq_leak_is_bounded)];
    for (prefix, folder) in [("", "tests/programs"), ("large::", "tests/large_programs")] {
        for (name, script) in files_in(folder, "sh")? {
            trials.push(trial(&format!("{prefix}{name}"), move || compare(&script)));
        }
    }
    Ok(libtest_mimic::run(&Arguments::from_args(), trials).exit_code())
}
