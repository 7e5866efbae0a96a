//! Makes four tests of every case in `tests/leaks`, each a leak that users of a real program
//! reported: does `cgc run` bound it, does `cgc leaks` explain it, do `cgc leaks` and
//! `cgc report` both say of it what `cgc run` does, and does `cgc scan`?
//!
//! A case takes an iteration count and becomes the leaking program. Comments of the form
//! `name: value` give its count and the expected answers. A "no" that turns into a "yes" fails
//! too, so that the cases say what is true.

use anyhow::{Context, Result, anyhow, ensure};
use cgc_tests::{Build, MIB, Outcome, Run, files_in, in_repository, library};
use libtest_mimic::{Arguments, Trial};
use serde_json::Value;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{env, fs};

/// Growth is the difference between the peaks of a short run and of one this many times as long.
const LONGER: u64 = 4;
const LEAST_GROWTH: u64 = 16 * MIB;
/// A leak is bounded if its growth shrinks by this factor.
const BOUNDED_FACTOR: u64 = 5;
const LOG: &str = "gc.jsonl";

struct Case {
    source: PathBuf,
    text: String,
    on_glibc: Cached<Growth>,
    on_cgc: Cached<Growth>,
    /// The JSON of `cgc leaks`.
    explanation: Cached<Value>,
}

/// The tests of a case share its runs.
type Cached<T> = OnceLock<Result<T, String>>;

fn cached<T>(cell: &Cached<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    let made = cell.get_or_init(|| make().map_err(|error| format!("{error:#}")));
    made.as_ref().map_err(|error| anyhow!("{error}"))
}

struct Growth {
    peaks: [u64; 2],
    output: String,
    /// The opening sentences of `cgc report` for the long run, if that wrote a log.
    verdict: String,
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
        let mut report = Command::new(path_from("TEST_CGC")?);
        let report = report.arg("report").arg(long.folder().join(LOG)).output()?;
        let report = String::from_utf8(report.stdout)?;
        Ok(Growth {
            verdict: report.split("\n\n").next().unwrap_or_default().into(),
            peaks: [short.peak, long.peak],
            output: long.stdout,
        })
    }

    fn on_glibc(&self) -> Result<&Growth> {
        let growth = cached(&self.on_glibc, || self.growth(&[])).context("on glibc")?;
        ensure!(
            growth.bytes() >= LEAST_GROWTH,
            "this version of the program does not leak"
        );
        Ok(growth)
    }

    fn on_cgc(&self) -> Result<&Growth> {
        let words = ["run", "--stats", LOG]
            .into_iter()
            .chain(self.words("flags"));
        cached(&self.on_cgc, || self.growth(&Vec::from_iter(words)))
    }

    fn explanation(&self) -> Result<&Value> {
        cached(&self.explanation, || {
            let outcome = self.run(&["leaks", "--json", "report.json"], LONGER)?;
            self.prints_as_on_glibc(&outcome.stdout)?;
            let report = fs::read(outcome.folder().join("report.json"))?;
            Ok(serde_json::from_slice(&report)?)
        })
    }

    fn prints_as_on_glibc(&self, output: &str) -> Result<()> {
        let expected = &self.on_glibc()?.output;
        ensure!(output == expected, "printed {output:?}, not {expected:?}");
        Ok(())
    }

    fn is_bounded(&self) -> Result<(bool, String)> {
        let (leak, left) = (self.on_glibc()?, self.on_cgc()?);
        self.prints_as_on_glibc(&left.output)?;
        let holds = left.bytes() <= leak.bytes() / BOUNDED_FACTOR;
        Ok((holds, format!("cgc {}", left.figures())))
    }

    /// The report must name between a third and twice as much as the long run leaked. Its sites
    /// have the sizes that were asked for, and it gives their rounding beside them.
    fn is_explained(&self) -> Result<(bool, String)> {
        let leaked = self.on_glibc()?.bytes() * LONGER / (LONGER - 1);
        let report = self.explanation()?;
        let lists = ["sites", "growing"].map(|name| report[name].as_array());
        let entries = lists.into_iter().flatten().flatten();
        let named: u64 = entries.filter_map(|it| it["bytes"].as_u64()).sum();
        let named = named + report["verdict"]["rounding_bytes"].as_u64().unwrap_or(0);
        let holds = (leaked / 3..=leaked * 2).contains(&named);
        Ok((holds, format!("named {} MiB", named / MIB)))
    }

    /// `cgc leaks` must promise to reclaim nearly all of the growth just where `cgc run` bounds it.
    fn verdicts_hold(&self) -> Result<()> {
        let ((is_bounded, figures), report) = (self.is_bounded()?, self.explanation()?);
        let bytes = |of: &Value| of.as_u64().unwrap_or(0);
        let lists = ["growing", "growing_until_exit"].map(|name| report[name].as_array());
        let entries = lists.into_iter().flatten().flatten();
        let growing: u64 = entries.map(|it| bytes(&it["bytes"])).sum();
        let promised = bytes(&report["verdict"]["reclaimable_bytes"]);
        let is_promised = promised > LEAST_GROWTH.max(growing * (BOUNDED_FACTOR - 1));
        let headline = &report["headline"];
        ensure!(
            is_promised == is_bounded,
            "{figures}, but cgc leaks says {headline}"
        );

        let verdict = &self.on_cgc()?.verdict;
        let expected = if is_bounded {
            "is bounded:"
        } else {
            "is not bounded"
        };
        ensure!(
            verdict.contains(expected),
            "{figures}, but cgc report says: {verdict}"
        );
        Ok(())
    }

    /// `cgc scan` sees the long run on glibc shortly before its end. It may leave the question open
    /// only where the case says that the leak is in a pool or behind stale words.
    fn scan_holds(&self) -> Result<String> {
        let count: u64 = self.field("count").context("no count")?.parse()?;
        let outcome = Run::new(in_repository("tests/support/scan-grown"))?
            .arg(path_from("TEST_CGC")?)
            .arg((self.on_glibc()?.peaks[1] / 1024 * 3 / 4).to_string())
            .arg(self.program()?)
            .arg((LONGER * count).to_string())
            .env("PYTHONPATH", path_from("TEST_PYTHONPATH")?)
            .time_limit(Duration::from_secs(300))
            .finish()?;
        outcome.succeeded()?;
        self.prints_as_on_glibc(&outcome.stdout)?;
        let report: Value = serde_json::from_slice(&fs::read(outcome.folder().join("scan.json"))?)?;
        let ((is_bounded, figures), headline) = (self.is_bounded()?, &report["headline"]);
        let promise = report["would_reclaim"].as_bool();
        let promise = promise.map(|it| it && report["verdict"] == "unreachable");
        let expected = self.field("unseen").is_none().then_some(is_bounded);
        ensure!(
            promise == expected,
            "{figures}, but cgc scan says {headline}"
        );
        Ok(headline.to_string())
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
            on_cgc: OnceLock::new(),
            explanation: OnceLock::new(),
        });
        for (question, answer) in QUESTIONS {
            let case = Arc::clone(&case);
            trials.push(Trial::test(format!("{name}::{question}"), move || {
                let summary = case.judge(question, answer);
                print!("{} ... ", summary.map_err(|error| format!("{error:#}"))?);
                Ok(())
            }));
        }
        let scanned = Arc::clone(&case);
        trials.push(Trial::test(format!("{name}::scan"), move || {
            let headline = scanned.scan_holds();
            print!("{} ... ", headline.map_err(|error| format!("{error:#}"))?);
            Ok(())
        }));
        trials.push(Trial::test(format!("{name}::verdicts"), move || {
            case.verdicts_hold()
                .map_err(|error| format!("{error:#}").into())
        }));
    }
    // One at a time, so that the figures stand beside their names.
    let mut arguments = Arguments::from_args();
    arguments.test_threads = Some(1);
    Ok(libtest_mimic::run(&arguments, trials).exit_code())
}
