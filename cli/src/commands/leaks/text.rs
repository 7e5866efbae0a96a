//! A report as text for a terminal.

use std::time::Duration;

use super::lists::List;
use super::report::Report;
use crate::trace::{Ending, Sampled, counted, list_frames};
use crate::units;

/// How much a report shows while the program is still running.
const INTERIM_SITES: usize = 3;
const INTERIM_FRAMES: usize = 4;
const WIDTH: usize = 100;

impl Report {
    pub fn interim_text(&self, elapsed: Duration, top: usize) -> String {
        let elapsed = units::duration(elapsed.as_secs_f64());
        let lists = listed(&self.lists(), top.min(INTERIM_SITES), INTERIM_FRAMES);
        format!("cgc leaks: after {elapsed}, {}\n{lists}\n", self.headline())
    }

    pub fn final_text(&self, ending: &Ending, top: usize) -> String {
        let mut text = format!("cgc leaks: {}\n", self.headline());
        if let Some(summary) = self.summary() {
            text += &format!("\n{summary}\n");
            for [size, what] in self.parts() {
                text += &format!("{size:>12}  {what}\n");
            }
            text += "\n";
        }
        text.extend(self.advice().iter().map(|sentences| wrapped(sentences)));
        text += &Sampled::table(&self.findings.sampled, top);
        let mut lists = self.changes();
        match self.comparison {
            Some(_) => lists.push(self.growth()),
            None => lists = self.lists(),
        }
        text += &listed(&lists, top, usize::MAX);
        if !self.suppressions.is_empty() {
            text += "\nSuppressions:\n";
        }
        for [place, rule, outcome] in self.suppression_rows() {
            text += &format!("  {place}: {rule} {outcome}\n");
        }
        let mut notes = self.notes();
        notes.extend(ending.describe_survivors());
        if !notes.is_empty() {
            text += &format!("\n{}\n", notes.join("\n"));
        }
        text
    }

    /// Sentences on how far the report can be trusted.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = self.findings.gaps();
        let escapes = self.findings.notes.escapes();
        notes.extend(escapes.map(|(escape, _)| escape.describe_escape()));
        if self.findings.is_estimate {
            notes.push(
                "Estimated from a sample, which can miss small leaks; --exact counts every block."
                    .into(),
            );
        }
        let growing = self.growing.iter().map(|it| &it.stack);
        let largest = growing
            .take(1)
            .chain(self.sites.first().map(|it| &it.stack));
        if largest
            .flatten()
            .any(|it| it.function.is_none() && it.module.is_some())
        {
            notes.push("Frames that read ??? need their module's debug file, as in Debian's -dbgsym packages; see --debug-dir.".into());
        }
        if self.findings.is_half_full {
            notes.push(
                "The ledger had no room for the growth of later stacks and processes.".into(),
            );
        }
        if self
            .comparison
            .as_ref()
            .is_some_and(|it| it.was_estimate || self.findings.is_estimate)
        {
            notes.push("Against the baseline, an estimate counts only if it has doubled; make both reports with --exact.".into());
        }
        notes
    }
}

fn wrapped(sentences: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in sentences.split(' ') {
        match lines
            .last_mut()
            .filter(|line| line.len() + word.len() < WIDTH)
        {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(word.into()),
        }
    }
    lines.join("\n") + "\n"
}

fn listed(lists: &[List], top: usize, depth: usize) -> String {
    let mut text = String::new();
    for list in lists.iter().filter(|it| !it.entries.is_empty()) {
        text += &format!("\n{}:\n", list.heading);
        let (shown, rest) = list.entries.split_at(top.min(list.entries.len()));
        for entry in shown {
            text += &match &entry.remark {
                Some(remark) => format!("\n{}\n  {remark}\n  {}", entry.caption, entry.verb),
                None => format!("\n{}, {}", entry.caption, entry.verb),
            };
            text += &match entry.stack {
                [] => " at stacks that were each too small to tell, or too many to record\n".into(),
                stack => format!("\n{}", list_frames(stack, depth)),
            };
        }
        if !rest.is_empty() {
            let bytes = units::bytes(rest.iter().map(|it| it.bytes).fold(0, u64::saturating_add));
            text += &format!(
                "\n{bytes} from {}\n",
                counted(rest.len() as u64, "smaller site")
            );
        }
    }
    text
}
