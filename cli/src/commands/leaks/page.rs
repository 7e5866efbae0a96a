//! A report as one HTML page.

use anyhow::Result;

use super::curve::{self, Curve};
use super::flamegraph;
use super::lists::{List, titled};
use super::report::Report;
use crate::html::{Axis, Chart, Page, Series, Unit};
use crate::trace::{Sampled, counted, list_frames, printable, title};
use crate::units;

const MOST_CURVES: usize = 8;
const MOST_STACKS: usize = 200;

pub fn render(report: &Report) -> Result<Vec<u8>> {
    let command = printable(&report.command.join(" "));
    let name = command.split(' ').next().unwrap_or_default();
    let mut page = Page::new(&format!("cgc leaks: {name}"));
    page.lead(&report.headline());
    if let Some(summary) = report.summary() {
        page.paragraph(&summary);
        page.table(
            &[],
            &Vec::from_iter(report.parts().into_iter().map(Vec::from)),
        );
    }
    report
        .advice()
        .iter()
        .for_each(|advice| page.paragraph(advice));

    if !report.findings.sampled.is_empty() {
        page.code(Sampled::table(&report.findings.sampled, MOST_STACKS).trim_start_matches('\n'));
    }
    let chart = chart(report);
    if !chart.series.is_empty() {
        page.chart(&chart)?;
    }
    for it in report.changes().iter().chain(&report.lists()) {
        list(&mut page, it);
    }
    if !report.suppressions.is_empty() {
        page.heading("Suppressions");
        let rows = report.suppression_rows().into_iter().map(Vec::from);
        page.table(&[], &Vec::from_iter(rows));
    }
    if let Some(graph) = flamegraph::for_page(report)? {
        page.heading("Flame graph");
        page.drawing(&graph);
    }

    page.heading("About this run");
    page.code(&command);
    if !report.is_final {
        page.paragraph("The program was still running.");
    }
    report.notes().iter().for_each(|note| page.paragraph(note));
    Ok(page.document().into())
}

fn list(page: &mut Page, list: &List) {
    if !list.entries.is_empty() {
        page.heading(list.heading);
    }
    for entry in list.entries.iter().take(MOST_STACKS) {
        let remark = entry.remark.as_deref().unwrap_or_default();
        page.folded(
            &entry.caption,
            remark,
            &list_frames(entry.stack, usize::MAX),
        );
    }
    if let Some(rest @ 1..) = list.entries.len().checked_sub(MOST_STACKS) {
        let rest = counted(rest as u64, "smaller site");
        page.paragraph(&format!("Left out here, but not in the JSON: {rest}."));
    }
}

/// A line is the sum over all processes, and its legend has the figure at which it ends.
fn chart(report: &Report) -> Chart {
    let growing = report.growing.iter().take(MOST_CURVES);
    let growing = growing.map(|it| {
        (
            title(&it.stack),
            it.kind.words(),
            curve::sum(it.curves.clone()),
        )
    });
    let lost = report
        .details
        .iter()
        .filter(|it| !it.lost_at_exit && !it.curve.is_empty());
    let lost = lost
        .take(MOST_CURVES)
        .map(|it| (it.title.clone(), "unreachable", it.curve.clone()));
    let end = |curve: &Curve| curve.last().map_or(0, |point| point.1 as u64);
    let mut curves = Vec::from_iter(growing.chain(lost));
    curves.sort_by_key(|it| std::cmp::Reverse(end(&it.2)));
    let series = curves
        .into_iter()
        .take(MOST_CURVES)
        .map(|(title, what, points)| Series {
            name: titled(
                &title,
                format!("{} {what}", units::bytes_roughly(end(&points))),
            ),
            points,
        });
    let axis = |label, unit| Axis {
        label,
        unit,
        logarithmic: false,
    };
    Chart {
        title: "Growth over time, by site".into(),
        x: axis("Time since the process was first traced", Unit::Seconds),
        y: axis("", Unit::Bytes),
        series: series.collect(),
    }
}
