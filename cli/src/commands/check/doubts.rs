//! Why a run that found no hidden pointer may still have shown nothing.

use std::ffi::OsStr;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use cgc_abi::ledger::{is_slight_share, topic};
use nix::libc::{SIGALRM, SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM};

use crate::launch;
use crate::trace::{Ending, Findings, Subject, counted};

/// An escaped program is taken for a helper only if it is one of the system's, the checked
/// processes worked at least so long, and so many times as long as all the rest.
const SYSTEM_DIRECTORIES: [&str; 4] = ["/usr/", "/bin/", "/sbin/", "/lib/"];
const REAL_WORK: Duration = Duration::from_millis(100);
const LEAD_OVER_HELPERS: u32 = 10;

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
            let is_slight = is_helper(escape.launched_name())
                || is_launcher(escape, findings)
                || is_trivial(escape, findings, ending);
            doubts.add(is_slight, escape.describe_escape());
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

/// A script that is run without the library on purpose, and preloads it where it is wanted.
fn is_launcher(escape: &Subject, findings: &Findings) -> bool {
    let notes = &findings.notes;
    escape.topic == topic::WITHOUT_LIBRARY
        && notes.total(topic::WITHOUT_LIBRARY) == 1
        && notes.total(topic::UNANNOUNCED) > 1
}

/// Without only `CGC_TRACE`, a program is collected and not checked, which is never trivial.
fn is_trivial(escape: &Subject, findings: &Findings, ending: &Ending) -> bool {
    let unchecked = ending.processor_time.saturating_sub(findings.worked);
    let name = escape.text.split_whitespace().next().unwrap_or_default();
    let is_the_systems = launch::find(OsStr::new(name))
        .is_ok_and(|path| SYSTEM_DIRECTORIES.iter().any(|it| path.starts_with(it)));
    escape.topic != topic::WITHOUT_LEDGER
        && is_the_systems
        && findings.notes.total(topic::FIRST_REPLACED) == 0
        && findings.worked >= REAL_WORK.max(unchecked * LEAD_OVER_HELPERS)
}
