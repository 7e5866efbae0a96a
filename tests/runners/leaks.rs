//! Makes two tests of every case in `tests/leaks`, each a leak that users of a real program
//! reported: does `cgc run` bound it, and does `cgc leaks` explain it?
//!
//! A case takes an iteration count and becomes the leaking program. Comments of the form
//! `name: value` give its count and the expected answers. A "no" that turns into a "yes" fails
//! too, so that the cases say what is true.

use anyhow::{Context, Result, bail, ensure};
use cgc_tests::{Build, MIB, Outcome, Run, files_in, in_repository, library};
use libtest_mimic::{Arguments, Trial};
use serde_json::Value;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{env, fs};

/// Growth is the difference between the peaks of a short run and of one this many times as long.
const LONGER: u64 = 4;
const LEAST_GROWTH: u64 = 16 * MIB;
/// A leak is bounded if its growth shrinks by this factor.
const BOUNDED_FACTOR: u64 = 5;

struct Case {
    source: PathBuf,
    text: String,
    on_glibc: OnceLock<Result<Growth, String>>,
}

struct Growth {
    peaks: [u64; 2],
    output: String,
}

impl Growth {
    fn bytes(&self) -> u64 {
        self.peaks[1].saturating_sub(self.peaks[0])
    }

    fn figures(&self) -> String {
        format!("{} -> {} MiB", self.peaks[0] / MIB, self.peaks[1] / MIB)
    }
}

impl Case {
    fn field(&self, name: &str) -> Option<&str> {
        self.text.lines().find_map(|line| {
            let comment = line.strip_prefix("# ").or(line.strip_prefix("// "))?;
            comment.strip_prefix(name)?.strip_prefix(": ")
        })
    }

    fn words(&self, name: &str) -> impl Iterator<Item = &str> {
        self.field(name).unwrap_or_default().split_whitespace()
    }

    fn program(&self) -> Result<PathBuf> {
        if self.source.extension().is_some_and(|found| found == "sh") {
            return Ok(self.source.clone());
        }
        let mut build = Build::of(&self.source).flag("-Wl,--no-as-needed");
        for flag in self.words("link") {
            build = build.flag(flag.to_owned().leak());
        }
        build.compile()
    }

    /// Runs the case for `times` its count, under the given words of the command if there are any.
    fn run(&self, cgc_words: &[&str], times: u64) -> Result<Outcome> {
        let count: u64 = self.field("count").context("no count")?.parse()?;
        let run = match cgc_words {
            [] => Run::new(self.program()?)?,
            _ => Run::new(path_from("TEST_CGC")?)?
                .args(cgc_words)
                .arg(self.program()?),
        };
        let outcome = run
            .arg((times * count).to_string())
            .env("LIBCGC_PATH", library()?)
            .env("PYTHONPATH", path_from("TEST_PYTHONPATH")?)
            .time_limit(Duration::from_secs(300))
            .finish()?;
        outcome.succeeded()?;
        Ok(outcome)
    }

    fn growth(&self, cgc_words: &[&str]) -> Result<Growth> {
        let (short, long) = (self.run(cgc_words, 1)?, self.run(cgc_words, LONGER)?);
        Ok(Growth {
            peaks: [short.peak, long.peak],
            output: long.stdout,
        })
    }

    fn on_glibc(&self) -> Result<&Growth> {
        let measure = || self.growth(&[]).map_err(|error| format!("{error:#}"));
        match self.on_glibc.get_or_init(measure) {
            Ok(growth) if growth.bytes() >= LEAST_GROWTH => Ok(growth),
            Ok(_) => bail!("this version of the program does not leak"),
            Err(error) => bail!("on glibc: {error}"),
        }
    }

    fn prints_as_on_glibc(&self, output: &str) -> Result<()> {
        let expected = &self.on_glibc()?.output;
        ensure!(output == expected, "printed {output:?}, not {expected:?}");
        Ok(())
    }

    fn is_bounded(&self) -> Result<(bool, String)> {
        let leak = self.on_glibc()?;
        let words: Vec<_> = ["run"].into_iter().chain(self.words("flags")).collect();
        let left = self.growth(&words)?;
        self.prints_as_on_glibc(&left.output)?;
        let holds = left.bytes() <= leak.bytes() / BOUNDED_FACTOR;
        Ok((holds, format!("cgc {}", left.figures())))
    }

    /// The report must name between a third and twice as much as the long run leaked.
    fn is_explained(&self) -> Result<(bool, String)> {
        let leaked = self.on_glibc()?.bytes() * LONGER / (LONGER - 1);
        let outcome = self.run(&["leaks", "--json", "report.json"], LONGER)?;
        self.prints_as_on_glibc(&outcome.stdout)?;
        let report = fs::read(outcome.folder().join("report.json"))?;
        let report: Value = serde_json::from_slice(&report)?;
        let lists = ["sites", "growing"].map(|name| report[name].as_array());
        let entries = lists.into_iter().flatten().flatten();
        let named: u64 = entries.filter_map(|it| it["bytes"].as_u64()).sum();
        let holds = (leaked / 3..=leaked * 2).contains(&named);
        Ok((holds, format!("named {} MiB", named / MIB)))
    }

    fn judge(&self, question: &str, answer: Answer) -> Result<String> {
        let expected = self.field(question).context("no expected answer")?;
        let (holds, figures) = answer(self)?;
        let found = if holds { "yes" } else { "no" };
        let summary = format!("{found}: glibc {}, {figures}", self.on_glibc()?.figures());
        ensure!(
            expected.starts_with(found),
            "{summary}; expected {expected}"
        );
        Ok(summary)
    }
}

type Answer = fn(&Case) -> Result<(bool, String)>;
const QUESTIONS: [(&str, Answer); 2] = [
    ("bounded", Case::is_bounded),
    ("explained", Case::is_explained),
];

fn path_from(variable: &str) -> Result<PathBuf> {
    let path = env::var_os(variable);
    let path = path.with_context(|| format!("{variable} is not set; use make test-leaks"))?;
    Ok(in_repository(path))
}

fn main() -> Result<ExitCode> {
    let mut files = [
        files_in("tests/leaks", "c")?,
        files_in("tests/leaks", "sh")?,
    ]
    .concat();
    files.sort();
    let mut trials = Vec::new();
    for (name, source) in files {
        let case = Arc::new(Case {
            text: fs::read_to_string(&source)?,
            source,
            on_glibc: OnceLock::new(),
        });
        for (question, answer) in QUESTIONS {
            let case = Arc::clone(&case);
            trials.push(Trial::test(format!("{name}::{question}"), move || {
                let summary = case.judge(question, answer);
                print!("{} ... ", summary.map_err(|error| format!("{error:#}"))?);
                Ok(())
            }));
        }
    }
    // One at a time, so that the figures stand beside their names.
    let mut arguments = Arguments::from_args();
    arguments.test_threads = Some(1);
    Ok(libtest_mimic::run(&arguments, trials).exit_code())
}
