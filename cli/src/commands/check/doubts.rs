//! Why a run that found no hidden pointer may still have shown nothing.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use cgc_abi::ledger::{is_slight_share, topic};
use nix::libc::{SIGALRM, SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM};

use crate::trace::{Ending, Findings, Handover, counted};

/// Each is a sentence.
#[derive(Default)]
pub struct Doubts {
    /// These make the run inconclusive.
    pub grave: Vec<String>,
    /// These concern only helpers.
    pub slight: Vec<String>,
    /// Whether `--helper` could make a grave one slight.
    pub name_a_program: bool,
}

impl Doubts {
    pub fn of(findings: &Findings, ending: &Ending, helpers: &[String]) -> Self {
        let mut doubts = Self::default();
        let is_helper = |name: &str| helpers.iter().any(|helper| helper == name);
        let notes = &findings.notes;

        doubts.grave.extend(ending.describe_survivors());
        if is_crash(ending.status) {
            doubts.grave.extend(ending.describe_failure());
        }
        for (process, status) in ending.killed.iter().filter(|it| is_crash(it.1)) {
            // The kernel keeps only the start of a name.
            let is_cut = |helper: &String| helper.get(..15) == Some(&process.name);
            let is_slight = is_helper(&process.name) || helpers.iter().any(is_cut);
            doubts.add(is_slight, format!("{} ended with {status}.", process.name));
        }
        for topic in [topic::RUNNING, topic::ABORTED, topic::UNSEEN] {
            for (subject, count) in notes.on(topic) {
                let who = format!("{} of {}", counted(count, "process"), subject.program);
                let sentence = match topic {
                    topic::ABORTED => format!("{who} crashed with SIGABRT."),
                    topic::UNSEEN => format!(
                        "In {who}, markings could not see everything:\n{}.",
                        subject.text
                    ),
                    _ if ending.survivors.is_empty() => {
                        format!(
                            "{who} crashed, got killed or left by a raw system call, before a last marking."
                        )
                    }
                    _ => format!("{who} had not come to an orderly end."),
                };
                doubts.add(is_helper(&subject.program), sentence);
            }
        }
        // An earlier library takes its note back at any marking that succeeds.
        let markings = findings.markings.saturating_add(findings.skipped);
        if notes.total(topic::UNSEEN) == 0 && !is_slight_share(findings.skipped, markings) {
            doubts.grave.push(format!(
                "{} of {markings} markings could not see everything.",
                findings.skipped
            ));
        }
        for (escape, _) in notes.escapes() {
            let is_slight = escape.is_helper(findings, ending, helpers);
            doubts.add(is_slight, escape.describe_escape());
        }
        for handover in Handover::all(findings, ending, helpers) {
            doubts.add(false, handover.describe());
        }

        if !findings.has_notes {
            doubts.grave.push(
                "The library is of an earlier release, which notices only frees of hidden blocks,\n\
                 and no program that escapes. Use the one that came with this command."
                    .into(),
            );
        }
        if findings.is_estimate || findings.is_full {
            let sentence = "There was not room to keep track of every block and process.";
            doubts.grave.push(sentence.into());
        }
        doubts
    }

    fn add(&mut self, is_slight: bool, sentence: String) {
        if is_slight {
            self.slight.push(sentence);
        } else {
            self.grave.push(sentence);
            self.name_a_program = true;
        }
    }
}

/// These signals are the usual ways to stop a program, and bring a last marking.
pub fn is_crash(status: ExitStatus) -> bool {
    let orderly = [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGPIPE, SIGALRM];
    status.signal().is_some_and(|it| !orderly.contains(&it))
}
