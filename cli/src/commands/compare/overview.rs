//! What a whole run comes to: a row for each collector, the leaders, and what being conservative
//! cost. The terminal and the page both open with it.
//!
//! Times and pauses are those of each workload's largest heap, where collectors can best be
//! compared: a small heap is too small for some of them.

use std::io::{self, Write};

use super::catalog::Collector;
use super::runner::{Report, WORD_BYTES};
use super::sweep::{Comparison, Series};
use super::table::{self, or_absent};
use crate::units;

pub const HEADER: [&str; 5] = [
    "collector",
    "time",
    "smallest heap",
    "longest pause",
    "retained",
];

pub const KEY: &str = "\
Time is against glibc with free, as the geometric mean of the workloads.
Smallest heap is against the live data, from the best workload to the worst.
Retained is the most garbage that a full collection kept, and its size against the live data.
Times and pauses are from one run in each workload's largest heap.";

pub struct Overview {
    pub title: String,
    pub rows: Vec<Vec<String>>,
    pub findings: Vec<String>,
}

/// One collector over all the workloads.
struct Standing<'a> {
    collector: Collector,
    results: Vec<(&'a Comparison, &'a Series)>,
}

impl Overview {
    /// Every comparison has the same collectors, in the same order.
    pub fn new(comparisons: &[Comparison]) -> Self {
        let standing = |(index, series): (usize, &Series)| Standing {
            collector: series.collector,
            results: (comparisons.iter().map(|it| (it, &it.series[index]))).collect(),
        };
        let first = comparisons.iter().take(1).flat_map(|it| &it.series);
        let standings: Vec<_> = first.enumerate().map(standing).collect();
        let workloads: Vec<_> = comparisons.iter().map(|it| it.workload.name).collect();
        Self {
            title: format!("Summary of {}", workloads.join(", ")),
            rows: standings.iter().map(Standing::row).collect(),
            findings: [leaders(&standings), costs(&standings)].concat(),
        }
    }

    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}\n", self.title)?;
        let rows = [&[HEADER.map(String::from).into()], &self.rows[..]].concat();
        for cells in table::aligned(&rows) {
            writeln!(out, "{}", cells.join("   "))?;
        }
        writeln!(out, "\n{}\n\n{KEY}\n", self.findings.join("\n"))
    }
}

impl Standing<'_> {
    fn row(&self) -> Vec<String> {
        let retained = self.most_retained().map(|(bytes, comparison)| match bytes {
            0 => units::bytes(0),
            _ => {
                let share = 100.0 * bytes as f64 / comparison.live_bytes.max(1) as f64;
                let workload = comparison.workload;
                format!("{}, {share:.0}% on {workload}", units::bytes(bytes))
            }
        });
        vec![
            self.collector.to_string(),
            self.time().map_or("out of memory".into(), factor),
            or_absent(self.heaps().as_deref().map(range)),
            or_absent(self.longest_pause().map(units::duration)),
            or_absent(retained),
        ]
    }

    /// The runs in the largest heaps, unless one of them ran out of memory.
    fn reports(&self) -> Option<Vec<(&Comparison, &Report)>> {
        let results = self.results.iter();
        results
            .map(|&(comparison, series)| Some((comparison, series.points.last()?.report.as_ref()?)))
            .collect()
    }

    fn time(&self) -> Option<f64> {
        let reports = self.reports()?.into_iter();
        let ratios = reports.map(|(all, report)| report.seconds / all.baseline_seconds);
        Some(geometric_mean(&Vec::from_iter(ratios)))
    }

    /// In seconds. None if it never collected.
    fn longest_pause(&self) -> Option<f64> {
        let reports = self.reports()?.into_iter().map(|(_, report)| report);
        let paused = reports.filter(|report| report.collections > 0);
        let longest = paused.map(|report| report.max_pause_ns).max()?;
        Some(longest as f64 / 1e9)
    }

    /// For each workload, the smallest heap over the live data.
    fn heaps(&self) -> Option<Vec<f64>> {
        let ratio = |&(comparison, series): &(&Comparison, &Series)| {
            let bytes = series.smallest_heap_words? as u64 * WORD_BYTES;
            Some(bytes as f64 / comparison.live_bytes.max(1) as f64)
        };
        self.results.iter().map(ratio).collect()
    }

    fn most_retained(&self) -> Option<(u64, &Comparison)> {
        let results = self.results.iter();
        results
            .filter_map(|&(comparison, series)| Some((series.retained_bytes?, comparison)))
            .max_by_key(|&(bytes, _)| bytes)
    }
}

/// For each measure that two or more collectors have, those that do best.
fn leaders(standings: &[Standing]) -> Vec<String> {
    let best = |label: &str, measure: fn(&Standing) -> Option<f64>| {
        let measured: Vec<_> = standings
            .iter()
            .filter(|it| it.collector != Collector::Glibc)
            .filter_map(|it| Some((measure(it)?, it.collector.to_string())))
            .collect();
        let least = measured.iter().map(|it| it.0).reduce(f64::min)?;
        let names = measured.iter().filter(|it| it.0 == least);
        let names: Vec<_> = names.map(|(_, name)| name.as_str()).collect();
        (measured.len() > 1).then(|| format!("{label}: {}.", names.join(", ")))
    };
    let leaders = [
        best("Fastest", |it| it.time()),
        best("Smallest heaps", |it| Some(geometric_mean(&it.heaps()?))),
        best("Shortest pauses", |it| it.longest_pause()),
    ];
    leaders.into_iter().flatten().collect()
}

/// Sets each conservative collector against the precise one of the same algorithm.
fn costs(standings: &[Standing]) -> Vec<String> {
    let cost = |conservative: &Standing| {
        let Collector::Conservative(name) = conservative.collector else {
            return None;
        };
        let twin = Collector::Precise(name);
        let precise = standings.iter().find(|it| it.collector == twin)?;
        Some(cost(conservative, precise))
    };
    let costs: Vec<_> = standings.iter().filter_map(cost).collect();
    match costs.is_empty() {
        true => vec![
            "To see what being conservative costs, include a pair such as \
             mark-sweep and cgc-mark-sweep."
                .into(),
        ],
        false => costs,
    }
}

fn cost(conservative: &Standing, precise: &Standing) -> String {
    let against = |measure: fn(&Standing) -> Option<f64>| {
        let (own, other) = measure(conservative).zip(measure(precise))?;
        (other > 0.0).then(|| factor(own / other))
    };
    let heaps = conservative.heaps().zip(precise.heaps());
    let heaps = heaps.map(|(own, other)| Vec::from_iter(own.iter().zip(other).map(|(a, b)| a / b)));
    let retained = conservative.most_retained().zip(precise.most_retained());
    let parts = [
        match conservative.time() {
            None => Some("ran out of memory in the largest heap".into()),
            Some(_) => against(|it| it.time()).map(|time| format!("took {time} the time")),
        },
        heaps.map(|heaps| format!("needed {} the heap", range(&heaps))),
        against(|it| it.longest_pause()).map(|pause| format!("paused {pause} as long")),
        retained.map(|((own, _), (other, _))| match own.saturating_sub(other) {
            0 => "kept no more garbage".into(),
            more => format!("kept up to {} more garbage", units::bytes(more)),
        }),
    ];
    let mut parts: Vec<String> = parts.into_iter().flatten().collect();
    let last = parts.pop().unwrap_or_else(|| "finished".into());
    let listed = match parts.is_empty() {
        true => last,
        false => format!("{} and {last}", parts.join(", ")),
    };
    format!(
        "Being conservative: beside {}, {} {listed}.",
        precise.collector, conservative.collector
    )
}

fn geometric_mean(ratios: &[f64]) -> f64 {
    (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp()
}

/// `0.85×`, `1.2×`, `48×`.
fn factor(ratio: f64) -> String {
    let decimals = match ratio {
        ..0.0995 => 3,
        ..0.995 => 2,
        ..9.95 => 1,
        _ => 0,
    };
    format!("{ratio:.decimals$}×")
}

fn range(ratios: &[f64]) -> String {
    let end =
        |pick: fn(f64, f64) -> f64| or_absent(ratios.iter().copied().reduce(pick).map(factor));
    let (least, most) = (end(f64::min), end(f64::max));
    match least == most {
        true => least,
        false => format!("{least} to {most}"),
    }
}

#[cfg(test)]
mod tests {
    use super::super::catalog::WORKLOADS;
    use super::super::runner::Work;
    use super::super::sweep::Point;
    use super::*;

    /// The seconds, pause in milliseconds, smallest heap in words and bytes retained.
    type Figures = (Option<f64>, u64, usize, u64);

    /// The baseline takes 2 seconds, and 1000 words are live.
    fn comparison(workload: usize, precise: Figures, conservative: Figures) -> Comparison {
        let series = |collector, (seconds, pause_ms, words, retained): Figures| {
            let report = seconds.map(|seconds| Report {
                seconds,
                collections: 1,
                max_pause_ns: pause_ms * 1_000_000,
                ..Report::default()
            });
            let point = |words, report| Point {
                heap_words: Some(words),
                report,
            };
            Series {
                collector,
                points: vec![point(16, None), point(99_000, report)],
                smallest_heap_words: Some(words),
                retained_bytes: seconds.and(Some(retained)),
            }
        };
        Comparison {
            workload: &WORKLOADS[workload],
            work: Work::default(),
            baseline_seconds: 2.0,
            live_bytes: 8000,
            series: vec![
                series(Collector::Precise("mark-sweep"), precise),
                series(Collector::Conservative("mark-sweep"), conservative),
            ],
        }
    }

    #[test]
    fn sets_each_collector_against_the_baselines_and_its_twin() {
        let overview = Overview::new(&[
            comparison(0, (Some(2.0), 4, 1100, 0), (Some(1.0), 1, 22_000, 80)),
            comparison(2, (Some(8.0), 2, 1500, 0), (Some(4.0), 6, 3000, 2048)),
        ]);
        let rows: Vec<_> = overview.rows.iter().map(|row| row.join("|")).collect();
        let expected = [
            "mark-sweep|2.0×|1.1× to 1.5×|4 ms|0 B",
            "cgc-mark-sweep|1.0×|3.0× to 22×|6 ms|2 KiB, 26% on trees",
        ];
        assert_eq!(rows, expected);
        let expected = [
            "Fastest: cgc-mark-sweep.",
            "Smallest heaps: mark-sweep.",
            "Shortest pauses: mark-sweep.",
            "Being conservative: beside mark-sweep, cgc-mark-sweep took 0.50× the time, needed \
             2.0× to 20× the heap, paused 1.5× as long and kept up to 2 KiB more garbage.",
        ];
        assert_eq!(overview.findings, expected);
    }

    #[test]
    fn a_collector_that_fails_one_workload_gets_no_mean_of_the_rest() {
        let overview = Overview::new(&[
            comparison(0, (Some(2.0), 4, 1100, 0), (Some(0.1), 1, 2200, 0)),
            comparison(1, (Some(2.0), 4, 1100, 0), (None, 0, 110_000, 0)),
        ]);
        assert_eq!(overview.rows[1][1], "out of memory");
        let findings = overview.findings.concat();
        assert!(!findings.contains("Fastest") && findings.contains("ran out of memory"));
    }
}
