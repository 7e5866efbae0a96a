//! A report as one HTML page.

use anyhow::Result;

use super::flamegraph;
use super::report::{Curve, Report};
use super::text::{DIRECT, GROWING, INDIRECT};
use crate::html::{Axis, Chart, Page, Series, Unit};
use crate::trace::{Frame, counted, holder, list_frames, printable};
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

    let chart = chart(report);
    if !chart.series.is_empty() {
        page.chart(&chart)?;
    }
    let growing = report.growing.iter();
    let growing = growing.map(|it| (it.caption(), it.holding(), &it.stack));
    list(&mut page, GROWING, growing.collect());
    for (title, sites) in [DIRECT, INDIRECT]
        .into_iter()
        .zip(report.direct_and_indirect())
    {
        let sites = sites.into_iter();
        let sites =
            sites.map(|(site, details)| (details.caption(site), String::new(), &site.stack));
        list(&mut page, title, sites.collect());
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

fn maker(stack: &[Frame]) -> String {
    holder::maker(stack).map_or("other stacks".into(), |name| name.trim_matches('`').into())
}

/// Each item is a caption, a line below it, and a stack that unfolds.
fn list(page: &mut Page, title: &str, items: Vec<(String, String, &Vec<Frame>)>) {
    if !items.is_empty() {
        page.heading(title);
    }
    for (caption, line, stack) in items.iter().take(MOST_STACKS) {
        let summary = format!("{}: {caption}", maker(stack));
        page.folded(&summary, line, &list_frames(stack, usize::MAX));
    }
    if let Some(rest @ 1..) = items.len().checked_sub(MOST_STACKS) {
        let rest = counted(rest as u64, "smaller site");
        page.paragraph(&format!("Left out here, but not in the JSON: {rest}."));
    }
}

fn chart(report: &Report) -> Chart {
    let growing = report.growing.iter();
    let growing = growing.map(|it| (it.bytes, it.kind.words(), &it.stack, &it.curve));
    let lost = report
        .sites
        .iter()
        .zip(&report.details)
        .filter(|it| !it.1.lost_at_exit);
    let lost =
        lost.map(|(site, details)| (site.tally.bytes, "unreachable", &site.stack, &details.curve));
    let mut curves: Vec<(u64, _, _, &Curve)> =
        growing.chain(lost).filter(|it| !it.3.is_empty()).collect();
    curves.sort_by_key(|it| std::cmp::Reverse(it.0));
    let series = curves
        .into_iter()
        .take(MOST_CURVES)
        .map(|(bytes, what, stack, curve)| Series {
            name: format!("{}: {} {what}", maker(stack), units::bytes(bytes)),
            points: curve.clone(),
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
