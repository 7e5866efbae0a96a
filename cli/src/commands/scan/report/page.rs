//! A report as one HTML page.

use super::{Report, text};
use crate::html::Page;
use crate::trace::printable;
use crate::units::bytes;

pub fn render(report: &Report) -> Page {
    let mut page = Page::new(&format!("cgc scan: {}", printable(&report.name)));
    page.lead(&report.headline);
    report
        .reason
        .iter()
        .for_each(|reason| page.paragraph(reason));
    page.table(
        &[],
        &Vec::from_iter(report.parts().into_iter().map(Vec::from)),
    );
    report.notes.iter().for_each(|note| page.paragraph(note));
    page.heading("Next step");
    report
        .next_steps
        .iter()
        .for_each(|step| page.paragraph(step));

    for (title, _, holdings) in report.lists() {
        if !holdings.is_empty() {
            page.heading(title);
        }
        for holding in holdings {
            let largest = holding.groups.first().map_or("", |it| &it.description);
            page.folded(
                &holding.caption(),
                largest,
                &text::groups(holding, usize::MAX, 0),
            );
        }
    }
    page.heading("Outside the heap");
    let rows = report
        .outside
        .iter()
        .map(|it| vec![bytes(it.bytes), it.words()]);
    page.table(&[], &Vec::from_iter(rows));
    page
}
