//! A report as text for a terminal.

use std::time::Duration;

use super::growth::Kind;
use super::report::{Details, Growing, Report};
use crate::trace::{Ending, Sampled, Site, Tally, counted, list_frames};
use crate::units;

/// How much a report shows while the program is still running.
const INTERIM_SITES: usize = 3;
const INTERIM_FRAMES: usize = 4;
const WIDTH: usize = 100;

pub const GROWING: &str = "Growth that cgc cannot reclaim";
pub const DIRECT: &str = "Direct leaks, which no other lost block points to";
pub const INDIRECT: &str = "Indirect leaks, which go when those that point to them are freed";

impl Report {
    pub fn interim_text(&self, elapsed: Duration, top: usize) -> String {
        let elapsed = units::duration(elapsed.as_secs_f64());
        let lists = self.lists(top.min(INTERIM_SITES), INTERIM_FRAMES);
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
        text += &self.lists(top, usize::MAX);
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
            notes.push("Frames that read ??? need their module's debug file, such as Debian's -dbgsym packages have.".into());
        }
        if self.findings.is_half_full {
            notes.push(
                "The ledger had no room for the growth of later stacks and processes.".into(),
            );
        }
        let hidden: Tally = self.findings.sites.iter().map(|site| site.hidden).sum();
        if hidden.blocks > 0 {
            notes.push(format!(
                "The program hides pointers: it freed {hidden} that looked leaked, so some of \
                 the rest may be in use. `cgc check` says where."
            ));
        }
        notes
    }

    /// Whichever is larger comes first, the growth or the leaks.
    fn lists(&self, top: usize, depth: usize) -> String {
        let [direct, indirect] = self.direct_and_indirect();
        let lost =
            lost_list(DIRECT, &direct, top, depth) + &lost_list(INDIRECT, &indirect, top, depth);
        let growing = growing_list(&self.growing, top, depth);
        match self.growing_bytes(|_| true) > self.balance.unreachable_bytes {
            true => growing + &lost,
            false => lost + &growing,
        }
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

fn lost_list(title: &str, sites: &[(&Site, &Details)], top: usize, depth: usize) -> String {
    let (shown, rest) = sites.split_at(top.min(sites.len()));
    let mut text = String::new();
    for (site, details) in shown {
        text += &format!("\n{}, allocated\n", details.caption(site));
        text += &list_frames(&site.stack, depth);
    }
    if !rest.is_empty() {
        let tally: Tally = rest.iter().map(|it| it.0.tally).sum();
        text += &format!(
            "\n{tally} from {}\n",
            counted(rest.len() as u64, "smaller site")
        );
    }
    titled(title, text)
}

fn growing_list(entries: &[Growing], top: usize, depth: usize) -> String {
    let (shown, rest) = entries.split_at(top.min(entries.len()));
    let mut text = String::new();
    for entry in shown {
        text += &format!("\n{}\n  {}\n", entry.caption(), entry.holding());
        text += &match entry.stack.is_empty() {
            true => format!(
                "  {} at stacks that each grew too little to tell\n",
                entry.verb()
            ),
            false => format!("  {}\n{}", entry.verb(), list_frames(&entry.stack, depth)),
        };
    }
    if !rest.is_empty() {
        let bytes = units::bytes(rest.iter().map(|it| it.bytes).fold(0, u64::saturating_add));
        text += &format!(
            "\n{bytes} from {}\n",
            counted(rest.len() as u64, "smaller site")
        );
    }
    titled(GROWING, text)
}

fn titled(title: &str, list: String) -> String {
    if list.is_empty() {
        list
    } else {
        format!("\n{title}:\n{list}")
    }
}

impl Details {
    pub fn caption(&self, site: &Site) -> String {
        let mut caption = site.tally.to_string();
        if self.direct_bytes > 0 && self.indirect_bytes > 0 {
            caption += &format!(" ({} directly)", counted(self.direct_bytes, "byte"));
        }
        if self.lost_at_exit {
            caption += ", lost as the program ended";
        }
        caption
    }
}

impl Growing {
    pub fn caption(&self) -> String {
        format!(
            "{} {}, growing by {}",
            units::bytes(self.bytes),
            self.kind.words(),
            self.rate()
        )
    }

    pub fn holding(&self) -> String {
        match &self.held_by {
            Some(holder) => format!("held by {holder}"),
            None => "no marking found what holds it".into(),
        }
    }

    fn rate(&self) -> String {
        match self.bytes_per_second {
            ..10_240 => format!("{} an hour", units::bytes(self.bytes_per_second * 3600)),
            rate => format!("{} a second", units::bytes(rate)),
        }
    }

    fn verb(&self) -> &'static str {
        match self.kind {
            Kind::Heap => "allocated",
            Kind::Mmap | Kind::Sbrk => "mapped",
            Kind::UnjoinedThreads | Kind::RunningThreads => "created",
        }
    }
}

impl Kind {
    pub fn words(self) -> &'static str {
        match self {
            Self::Heap => "in reachable blocks",
            Self::Mmap => "from mmap",
            Self::Sbrk => "from sbrk",
            Self::UnjoinedThreads => "in the stacks of unjoined threads",
            Self::RunningThreads => "in the stacks of running threads",
        }
    }
}
