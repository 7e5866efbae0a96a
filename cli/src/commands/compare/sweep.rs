//! Measures one workload under each collector, and checks every run against the baseline's.
//!
//! Time and counts come from full runs. The smallest heap and retention need runs of their own,
//! and use the workload's short run.

use anyhow::{Context, Result, ensure};
use cgc_precise::HEAP_WORDS;

use super::catalog::{Collector, Workload};
use super::runner::{Measure, Memory, Report, Run, Work};

/// How often the bytes held are measured in a run. Prime, so as not to keep step with the rounds.
const CENSUSES: u64 = 61;
/// A smaller heap collects so often that reading the clock would distort the total time, so its
/// pauses come from a separate short run.
const MIN_WORDS_TO_TIME_PAUSES: usize = 30_000;
/// The search for the smallest heap stops when it is known to one part in this many.
const SEARCH_PRECISION: usize = 20;
/// The search grows a heap that is too small by this factor.
const SEARCH_GROWTH: usize = 4;

/// One workload under all the collectors.
pub struct Comparison {
    pub workload: &'static Workload,
    pub work: Work,
    /// The time with `free` on glibc, which is measured even if it is not shown.
    pub baseline_seconds: f64,
    /// The most that any census found, with a header for each object.
    pub live_bytes: u64,
    pub series: Vec<Series>,
}

impl Comparison {
    pub fn points(&self) -> impl Iterator<Item = (&Series, &Point)> {
        self.series
            .iter()
            .flat_map(|series| series.points.iter().map(move |point| (series, point)))
    }
}

/// One workload under one collector.
pub struct Series {
    pub collector: Collector,
    pub points: Vec<Point>,
    pub smallest_heap_words: Option<usize>,
    /// The most that a full collection kept beyond the exact live set.
    pub retained_bytes: Option<u64>,
}

pub struct Point {
    /// None for the baseline, which has no limit.
    pub heap_words: Option<usize>,
    /// None if it ran out of memory.
    pub report: Option<Report>,
}

/// Runs of one length, and what the baseline makes of them.
struct Length {
    rounds: u32,
    baseline: Report,
}

pub struct Sweep<'a> {
    runner: &'a dyn Run,
    workload: &'static Workload,
    full: Length,
    short: Length,
    census: Measure,
    exact_bytes: Vec<u64>,
}

impl<'a> Sweep<'a> {
    pub fn new(runner: &'a dyn Run, workload: &'static Workload, rounds: u32) -> Result<Self> {
        let baseline = |rounds, measure| {
            let report = runner.run(workload, rounds, Memory::BASELINE, measure);
            report
                .and_then(enough_memory)
                .with_context(|| format!("{workload} on glibc"))
        };
        let length =
            |rounds| baseline(rounds, Measure::Time).map(|baseline| Length { rounds, baseline });
        let short = length(workload.short_rounds.unwrap_or(rounds).min(rounds))?;
        let census = Measure::Census {
            interval: short.baseline.work.objects / CENSUSES + 1,
        };
        let exact_bytes = baseline(short.rounds, census)?.held_bytes;
        Ok(Self {
            runner,
            workload,
            full: length(rounds)?,
            short,
            census,
            exact_bytes,
        })
    }

    pub fn finish(self, series: Vec<Series>) -> Comparison {
        Comparison {
            workload: self.workload,
            work: self.full.baseline.work,
            baseline_seconds: self.full.baseline.seconds,
            live_bytes: self.exact_bytes.into_iter().max().unwrap_or(0),
            series,
        }
    }

    /// `sizes` ascend.
    pub fn series(&self, collector: Collector, sizes: &[usize], search: bool) -> Result<Series> {
        let mut series = Series {
            collector,
            points: Vec::new(),
            smallest_heap_words: None,
            retained_bytes: None,
        };
        if collector == Collector::Glibc {
            series.points.push(Point {
                heap_words: None,
                report: Some(self.full.baseline.clone()),
            });
            return Ok(series);
        }
        for &words in sizes {
            series.points.push(Point {
                heap_words: Some(words),
                report: self.time(collector, words)?,
            });
        }
        let working = || {
            series
                .points
                .iter()
                .filter_map(|point| point.report.as_ref().and(point.heap_words))
        };
        if let Some(words) = working().next_back() {
            series.retained_bytes = self.retained_bytes(collector, words)?;
        }
        if search {
            let works = working().next();
            let fails = sizes
                .iter()
                .copied()
                .rfind(|&words| works.is_none_or(|works| words < works));
            series.smallest_heap_words = smallest_heap(fails, works, |words| {
                Ok(self
                    .run(&self.short, collector, words, Measure::Time)?
                    .is_some())
            })?;
        }
        Ok(series)
    }

    fn time(&self, collector: Collector, words: usize) -> Result<Option<Report>> {
        if words >= MIN_WORDS_TO_TIME_PAUSES {
            return self.run(&self.full, collector, words, Measure::TimeAndPauses);
        }
        let Some(report) = self.run(&self.full, collector, words, Measure::Time)? else {
            return Ok(None);
        };
        let short = self.run(&self.short, collector, words, Measure::TimeAndPauses)?;
        let max_pause_ns = short.map_or(report.max_pause_ns, |short| short.max_pause_ns);
        Ok(Some(Report {
            max_pause_ns,
            ..report
        }))
    }

    fn retained_bytes(&self, collector: Collector, words: usize) -> Result<Option<u64>> {
        let Some(census) = self.run(&self.short, collector, words, self.census)? else {
            return Ok(None);
        };
        // Measuring both sides in libcgc.so's slots keeps their rounding out of the difference.
        let exact_bytes = if collector.is_conservative() {
            let freeing = self.runner.run(
                self.workload,
                self.short.rounds,
                Memory::FreedOnCgc,
                self.census,
            );
            &enough_memory(freeing?)?.held_bytes
        } else {
            &self.exact_bytes
        };
        let mut most = 0;
        for (&held, &exact) in census.held_bytes.iter().zip(exact_bytes) {
            ensure!(
                held >= exact,
                "{} under {collector} kept {held} bytes when {exact} were live",
                self.workload
            );
            most = most.max(held - exact);
        }
        Ok(Some(most))
    }

    fn run(
        &self,
        length: &Length,
        collector: Collector,
        words: usize,
        measure: Measure,
    ) -> Result<Option<Report>> {
        let attempt = || {
            let report = self.runner.run(
                self.workload,
                length.rounds,
                Memory::Under(collector, words),
                measure,
            )?;
            if let Some(Report { work, .. }) = report {
                let expected = length.baseline.work;
                ensure!(
                    work == expected,
                    "the results disagree: {work:?}, but on glibc {expected:?}"
                );
            }
            Ok(report)
        };
        attempt().with_context(|| format!("{} under {collector} in {words} words", self.workload))
    }
}

fn enough_memory(report: Option<Report>) -> Result<Report> {
    report.context("the system is out of memory")
}

/// Bisects between a size that `fails` and a larger one that `works`, where those are known.
/// None if no heap is large enough.
fn smallest_heap(
    fails: Option<usize>,
    works: Option<usize>,
    mut is_enough: impl FnMut(usize) -> Result<bool>,
) -> Result<Option<usize>> {
    let mut low = fails.unwrap_or(HEAP_WORDS.start() - 1);
    let mut high = works;
    loop {
        let words = match high {
            Some(high) if high - low <= (high / SEARCH_PRECISION).max(1) => return Ok(Some(high)),
            Some(high) => (low * high).isqrt().max(low + 1),
            None if low >= *HEAP_WORDS.end() => return Ok(None),
            None => (low * SEARCH_GROWTH).min(*HEAP_WORDS.end()),
        };
        if is_enough(words)? {
            high = Some(words);
        } else {
            low = words;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::catalog::WORKLOADS;
    use super::*;

    #[test]
    fn the_search_ends_just_above_the_least_size() {
        for least in [16, 17, 300, 767, 768, 100_000, *HEAP_WORDS.end()] {
            let (fails, works) = if least <= 768 {
                (None, Some(768))
            } else {
                (Some(768), None)
            };
            let found = smallest_heap(fails, works, |words| Ok(words >= least))
                .unwrap()
                .unwrap();
            assert!(
                least <= found && found - least <= found / SEARCH_PRECISION,
                "{least}: {found}"
            );
        }
        assert_eq!(smallest_heap(Some(768), None, |_| Ok(false)).unwrap(), None);
    }

    /// Stands for a collector that gives this checksum and holds this many bytes.
    struct Faulty {
        checksum: u64,
        held_bytes: u64,
    }

    impl Run for Faulty {
        fn run(&self, _: &Workload, _: u32, memory: Memory, _: Measure) -> Result<Option<Report>> {
            let (checksum, held_bytes) = match memory {
                Memory::Under(Collector::Precise(_), _) => (self.checksum, self.held_bytes),
                _ => (1, 100),
            };
            let work = Work {
                checksum,
                ..Work::default()
            };
            Ok(Some(Report {
                work,
                held_bytes: vec![held_bytes],
                ..Report::default()
            }))
        }
    }

    #[test]
    fn a_wrong_result_or_lost_data_stops_the_comparison() {
        let retained = |checksum, held_bytes| {
            let runner = Faulty {
                checksum,
                held_bytes,
            };
            let sweep = Sweep::new(&runner, &WORKLOADS[0], 1).unwrap();
            let series = sweep.series(Collector::Precise("stop-copy"), &[99], false);
            series
                .map(|series| series.retained_bytes)
                .map_err(|error| format!("{error:#}"))
        };
        assert_eq!(retained(1, 124), Ok(Some(24)));
        assert!(
            retained(2, 100)
                .unwrap_err()
                .starts_with("tak under stop-copy in 99 words: the results disagree")
        );
        assert!(
            retained(1, 92)
                .unwrap_err()
                .ends_with("kept 92 bytes when 100 were live")
        );
    }
}
