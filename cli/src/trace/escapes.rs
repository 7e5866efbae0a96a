//! Tells the programs that ran without the library and are only helpers from those that leave a run unjudged.

use std::ffi::OsStr;
use std::time::Duration;

use cgc_abi::ledger::topic;

use super::{Ending, Findings, Subject};
use crate::launch;

/// An escaped program is taken for a helper only if it is one of the system's, the checked
/// processes worked at least so long, and so many times as long as all the rest.
const SYSTEM_DIRECTORIES: [&str; 4] = ["/usr/", "/bin/", "/sbin/", "/lib/"];
const REAL_WORK: Duration = Duration::from_millis(100);
const LEAD_OVER_HELPERS: u32 = 10;

impl Subject {
    /// For an escape. `helpers` are the names that the user gave.
    pub fn is_helper(&self, findings: &Findings, ending: &Ending, helpers: &[String]) -> bool {
        helpers.iter().any(|it| it == self.launched_name())
            || is_launcher(self, findings)
            || is_trivial(self, findings, ending)
    }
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
