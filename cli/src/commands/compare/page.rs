//! The comparisons as a web page: for each workload, two charts against heap size, then its table.

use std::path::Path;

use anyhow::Result;

use super::overview::{self, Overview};
use super::runner::Report;
use super::sweep::{Comparison, Point};
use super::table;
use crate::html::{Axis, Chart, Page, Series, Unit};

const HEAP_AXIS: Axis = Axis {
    label: "heap words",
    unit: Unit::Count,
    logarithmic: true,
};
const TIME_AXIS: Axis = Axis {
    label: "time",
    unit: Unit::Seconds,
    logarithmic: true,
};
const COUNT_AXIS: Axis = Axis {
    label: "collections",
    unit: Unit::Count,
    logarithmic: true,
};

pub fn write(path: &Path, comparisons: &[Comparison]) -> Result<()> {
    let mut page = Page::new("Precise and conservative collectors compared");
    let overview = Overview::new(comparisons);
    page.heading(&overview.title);
    page.table(&overview::HEADER, &overview.rows);
    for finding in &overview.findings {
        page.paragraph(finding);
    }
    page.paragraph(overview::KEY);
    page.heading("Each workload");
    page.paragraph(table::KEY);
    page.paragraph("Both axes are logarithmic. A line has no point where the heap was too small.");
    for comparison in comparisons {
        page.heading(comparison.workload.name);
        page.paragraph(&format!(
            "{}: {}.",
            comparison.workload,
            table::summary(comparison)
        ));
        page.chart(&chart(comparison, TIME_AXIS, |report| report.seconds))?;
        page.chart(&chart(comparison, COUNT_AXIS, |report| {
            report.collections as f64
        }))?;
        page.table(&table::HEADER, &table::rows(comparison));
        table::notes(comparison)
            .iter()
            .for_each(|note| page.paragraph(note));
    }
    page.write(path)
}

fn chart(comparison: &Comparison, y: Axis, figure: impl Fn(&Report) -> f64) -> Chart {
    // The baseline has no heap size, so it is drawn level across all of them.
    let sizes = || {
        comparison
            .points()
            .filter_map(|(_, point)| point.heap_words)
    };
    let span: Vec<_> = sizes().min().into_iter().chain(sizes().max()).collect();
    let plot = |point: &Point| {
        let sizes = point
            .heap_words
            .map_or_else(|| span.clone(), |words| vec![words]);
        let height = point.report.as_ref().map(&figure);
        sizes
            .into_iter()
            .filter_map(move |words| Some((words as f64, height?)))
    };
    let series = comparison.series.iter().map(|series| Series {
        name: series.collector.to_string(),
        points: series.points.iter().flat_map(&plot).collect(),
    });
    Chart {
        title: format!("{}: {} against heap size", comparison.workload, y.label),
        x: HEAP_AXIS,
        y,
        series: series.collect(),
    }
}
