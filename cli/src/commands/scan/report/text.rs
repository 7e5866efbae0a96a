//! A report for the terminal.

use super::Report;
use super::holdings::Holding;
use crate::units::bytes;

/// Less than one part in this many of the whole is not worth a line.
const SHOWN_PARTS: u64 = 200;

pub fn render(report: &Report, top: usize) -> String {
    let mut text = format!("{}\n", report.headline);
    if let Some(reason) = &report.reason {
        text += &format!("{reason}\n");
    }
    text += "\n";
    for [size, what] in report.parts() {
        text += &format!("{size:>10}  {what}\n");
    }
    for part in &report.outside {
        text += &format!("{:>20}  {}\n", bytes(part.bytes), part.words());
    }
    let least = report.total_bytes / SHOWN_PARTS;
    for (title, total, holdings) in report.lists() {
        let shown = holdings
            .iter()
            .take(top)
            .take_while(|it| it.tally.bytes > least);
        let shown = Vec::from_iter(shown);
        if shown.is_empty() {
            continue;
        }
        text += &format!("\n{title}\n");
        for holding in &shown {
            text += &format!("\n  {}\n{}", holding.caption(), groups(holding, top, least));
        }
        let rest = total - shown.iter().map(|it| it.tally.bytes).sum::<u64>();
        if rest > least {
            text += &format!("\n  {} in smaller parts\n", bytes(rest));
        }
    }
    for note in &report.notes {
        text += &format!("\n{note}\n");
    }
    text + &format!("\nNext step: {}\n", report.next_steps.join("\n\nAlso: "))
}

/// The first `top` of more than `least` bytes, and at least one.
pub fn groups(holding: &Holding, top: usize, least: u64) -> String {
    let (mut text, mut rest) = (String::new(), holding.tally.bytes);
    let groups = holding.groups.iter().take(top).enumerate();
    for (_, group) in groups.take_while(|(index, it)| *index == 0 || it.tally.bytes > least) {
        rest -= group.tally.bytes;
        text += &format!("{:>12}  {}\n", bytes(group.tally.bytes), group.description);
        if !group.through.is_empty() {
            text += &format!("{:16}through {}\n", "", group.through.join(", then "));
        }
        if let Some(sample) = &group.sample {
            text += &format!("{:16}as at {sample}\n", "");
        }
    }
    if rest > least {
        text += &format!("{:>12}  in smaller groups\n", bytes(rest));
    }
    text
}
