//! The plots of a report: heap, live, reclaimed, spared and spilled bytes, and pauses, over time.

use super::process::Process;
use super::summary::Summary;
use super::timeline::Sample;
use crate::html::{Axis, Chart, Series, Unit};

type Measure = fn(&Sample) -> Option<f64>;

const HEAP: Measure = |sample| Some(sample.heap_bytes as f64);
const LIVE: Measure = |sample| sample.live_bytes.map(|bytes| bytes as f64);
const SPARED: Measure = |sample| sample.spared_bytes.map(|bytes| bytes as f64);
const SPILLED: Measure = |sample| sample.spilled_bytes.map(|bytes| bytes as f64);
const RECLAIMED: Measure = |sample| Some(sample.reclaimed_bytes as f64);
const PAUSE: Measure = |sample| sample.pause_seconds;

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
            let lines = [("heap", HEAP), ("live", LIVE)];
            let lines = lines.map(|(name, measure)| series(name.into(), process, measure));
            vec![chart("Heap and live data", Unit::Bytes, lines.into())]
        }
        _ => vec![
            chart("Heap", Unit::Bytes, by_process(HEAP)),
            chart("Live data", Unit::Bytes, by_process(LIVE)),
        ],
    };
    if summary.total.collections > 0 {
        let mut reclaimed: Vec<Series> = by_process(RECLAIMED);
        reclaimed.iter_mut().for_each(accumulate);
        charts.push(chart("Reclaimed so far", Unit::Bytes, reclaimed));
        let spared: Vec<Series> = by_process(SPARED);
        let mut points = spared.iter().flat_map(|line| &line.points);
        if points.any(|&(_, bytes)| bytes > 0.0) {
            charts.push(chart("Spared", Unit::Bytes, spared));
        }
        if summary.total.peak_spilled_bytes > 0 {
            charts.push(chart("Spilled", Unit::Bytes, by_process(SPILLED)));
        }
        charts.push(chart("Pauses", Unit::Seconds, by_process(PAUSE)));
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
