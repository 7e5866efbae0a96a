//! The plots of a report: memory of each kind, descriptors and pauses, over time.

use super::process::Process;
use super::summary::Summary;
use super::timeline::Sample;
use crate::html::{Axis, Chart, Series, Unit};

type Measure = fn(&Sample) -> Option<f64>;

const HEAP: Measure = |sample| Some(sample.heap_bytes as f64);
const RESIDENT: Measure = |sample| sample.rss_bytes.map(|bytes| bytes as f64);
const ROOTS: Measure = |sample| sample.root_bytes.map(|bytes| bytes as f64);
const DESCRIPTORS: Measure = |sample| sample.descriptors.map(|count| count as f64);
const LIVE: Measure = |sample| sample.live_bytes.map(|bytes| bytes as f64);
const SPARED: Measure = |sample| sample.spared_bytes.map(|bytes| bytes as f64);
const SPILLED: Measure = |sample| sample.spilled_bytes.map(|bytes| bytes as f64);
const RECLAIMED: Measure = |sample| Some(sample.reclaimed_bytes as f64);
const PAUSE: Measure = |sample| sample.pause_seconds;
const CYCLE: Measure = |sample| sample.cycle_seconds;

/// One process has its heap and live data in one chart. Several have a line each in every chart.
pub fn charts(summary: &Summary) -> Vec<Chart> {
    let Some((start, _)) = summary.span else {
        return Vec::new();
    };
    let series = |name: String, process: &Process, measure: Measure| {
        let point = |sample: &Sample| Some((sample.seconds - start, measure(sample)?));
        let points = process
            .timeline
            .samples()
            .iter()
            .filter_map(point)
            .collect();
        Series { name, points }
    };
    let by_process = |measure| {
        let line = |process: &Process| series(format!("pid {}", process.pid), process, measure);
        summary.largest.iter().map(line).collect()
    };

    let mut charts = match &summary.largest[..] {
        [process] => {
            let lines = [
                ("heap", HEAP),
                ("live", LIVE),
                ("resident memory", RESIDENT),
            ];
            let lines = lines.map(|(name, measure)| series(name.into(), process, measure));
            vec![chart("Heap and live data", Unit::Bytes, lines.into())]
        }
        _ => vec![
            chart("Resident memory", Unit::Bytes, by_process(RESIDENT)),
            chart("Heap", Unit::Bytes, by_process(HEAP)),
            chart("Live data", Unit::Bytes, by_process(LIVE)),
        ],
    };
    if summary.total.collections > 0 {
        let mut reclaimed: Vec<Series> = by_process(RECLAIMED);
        reclaimed.iter_mut().for_each(accumulate);
        charts.push(chart("Reclaimed so far", Unit::Bytes, reclaimed));
        // Each only if it is ever above so much.
        for (title, unit, measure, least) in [
            ("Spared", Unit::Bytes, SPARED, 0),
            ("Spilled", Unit::Bytes, SPILLED, 0),
            ("Descriptors", Unit::Count, DESCRIPTORS, 64),
            (
                "Roots, which each collection reads",
                Unit::Bytes,
                ROOTS,
                16 << 20,
            ),
        ] {
            let lines: Vec<Series> = by_process(measure);
            let mut points = lines.iter().flat_map(|line| &line.points);
            if points.any(|point| point.1 > f64::from(least)) {
                charts.push(chart(title, unit, lines));
            }
        }
        charts.push(chart("Pauses", Unit::Seconds, by_process(PAUSE)));
        if summary.pauses.has_run_beside {
            charts.push(chart("Length of cycles", Unit::Seconds, by_process(CYCLE)));
        }
    }
    charts.retain(|chart| chart.series.iter().any(|line| !line.points.is_empty()));
    charts
}

fn accumulate(series: &mut Series) {
    let mut total = 0.0;
    for (_, value) in &mut series.points {
        total += *value;
        *value = total;
    }
}

fn chart(title: &str, unit: Unit, series: Vec<Series>) -> Chart {
    let axis = |label, unit| Axis {
        label,
        unit,
        logarithmic: false,
    };
    Chart {
        title: title.into(),
        x: axis("Time since the first record", Unit::Seconds),
        y: axis("", unit),
        series,
    }
}
