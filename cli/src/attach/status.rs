//! The settings and counters of a process, read while it runs.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use cgc_abi::panel::{DISABLED_CAUSE, Figure, LEASE_SECONDS, Term, Text, setting, word};
use serde_json::Value;

use super::process::{Panel, Process};
use super::watchdog::{READ_PATIENCE, within};
use crate::marking::Marking;
use crate::trace::printable;

pub struct Status {
    /// By the names of their variables, in lower case and without `CGC_`.
    pub settings: BTreeMap<String, Value>,
    /// Why nothing is reclaimed now.
    pub cause: Option<String>,
    /// Of the last collection, if there was one and the library tells.
    pub marking: Option<Marking>,
    pub sampling: bool,
    /// As [`resident_bytes`] counts them.
    pub resident_bytes: u64,
    /// The part of `cause` for which a collection would not even be tried.
    pub(super) obstacle: Option<&'static str>,
    terms: Vec<(Term, u64)>,
}

impl Status {
    /// Times are in nanoseconds.
    pub fn get(&self, figure: Figure) -> u64 {
        let sum = |is_negative| {
            let terms = self.terms.iter();
            let terms =
                terms.filter(|(it, _)| it.is_part_of(figure) && it.is_negative() == is_negative);
            terms.map(|it| it.1).fold(0, u64::saturating_add)
        };
        let value = sum(false).saturating_sub(sum(true));
        match figure {
            Figure::PeakHeap => value.max(self.get(Figure::Heap)),
            _ => value,
        }
    }

    pub fn is_disabled(&self) -> bool {
        self.get(Figure::Disabled) != 0
    }

    /// The settings that have a value.
    pub fn given_settings(&self) -> impl Iterator<Item = (&str, String)> {
        (self.settings.iter()).filter_map(|(name, value)| match value {
            Value::Null => None,
            Value::String(text) => Some((&**name, text.clone())),
            number => Some((&**name, number.to_string())),
        })
    }
}

/// Each shared page is divided among those that share it, so that processes add up. Before
/// Linux 4.14 it counts in full.
pub fn resident_bytes(folder: &Path) -> Option<u64> {
    let process = procfs::process::Process::new_with_root(folder.into()).ok()?;
    let share = || {
        let all = process.smaps_rollup().ok()?.memory_map_rollup.0;
        all.first()?.extension.map.get("Pss").copied()
    };
    share().or_else(|| Some(process.statm().ok()?.resident * procfs::page_size()))
}

pub fn since_1970() -> Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
}

impl Process {
    pub(super) fn is_sandboxed(&self, panel: &Panel) -> Result<bool> {
        let mut sandbox = [0];
        self.read(panel[word::SANDBOX], &mut sandbox)?;
        Ok(sandbox != [0])
    }

    fn settings(&self, panel: &Panel) -> Result<BTreeMap<String, Value>> {
        let (entries, _) = panel[word::SETTINGS].as_chunks();
        let read = |&[name, value, kind]: &[u64; 3]| {
            let value = match kind {
                setting::UNSET => Value::Null,
                setting::NUMBER => value.into(),
                length => self.text(value, length)?.into(),
            };
            Ok((printable(&self.text(name, u64::MAX)?), value))
        };
        entries
            .iter()
            .take_while(|it| it[0] != 0)
            .map(read)
            .collect()
    }

    pub fn status(&self) -> Result<Status> {
        within(READ_PATIENCE, self, || {
            // First, so that a process that ends meanwhile is an error and not a zero.
            let resident_bytes = resident_bytes(&self.folder).unwrap_or(0);
            Ok(Status {
                resident_bytes,
                ..self.counters()?
            })
        })
    }

    /// Takes nothing of the process, which sees the word when a collection is due.
    pub fn set_disabled(&self, is_disabled: bool) -> Result<()> {
        within(READ_PATIENCE, self, || {
            let panel = self.panel()?;
            let mut terms = panel[word::TERMS].iter().map(|&it| Term(it));
            let switch = terms.find(|it| it.is_part_of(Figure::Disabled)).with_context(|| {
                format!(
                    "{self} has an older version of the library, whose collection cannot be turned \
                     off or on; restart it with this one, or with CGC_COLLECTOR=none"
                )
            })?;
            self.write(switch.address(), &u64::from(is_disabled).to_le_bytes())
        })
    }

    /// The status without the resident memory, which takes a walk of the page tables.
    pub fn counters(&self) -> Result<Status> {
        let panel = self.panel()?;
        let terms = panel[word::TERMS].iter().take_while(|&&it| it != 0);
        let terms = terms.map(|&it| Ok((Term(it), self.words(Term(it).address(), 1)?[0])));
        let mut status = Status {
            settings: self.settings(&panel)?,
            cause: None,
            marking: None,
            sampling: panel[word::SESSION] != 0
                && since_1970().as_secs().abs_diff(panel[word::HEARTBEAT]) <= LEASE_SECONDS,
            resident_bytes: 0,
            obstacle: None,
            terms: terms.collect::<Result<_>>()?,
        };
        let text = |figure| match Text(status.get(figure)) {
            text if text.length() == 0 => Ok(String::new()),
            text => self.text(text.address(), text.length()),
        };
        status.marking = Marking::new(&text(Figure::Marking)?, &text(Figure::MarkingCause)?);
        status.obstacle = if status
            .settings
            .get("collector")
            .is_some_and(|it| it == "none")
        {
            Some("CGC_COLLECTOR is none")
        } else if self.is_sandboxed(&panel)? {
            Some(
                "the program is under a seccomp filter, which may forbid the collector's system calls",
            )
        } else if status.is_disabled() {
            Some(DISABLED_CAUSE)
        } else if status.get(Figure::PauseCalls) > 0 {
            Some("the program has called cgc_pause")
        } else {
            None
        };
        let last_skip = printable(&self.text(panel[word::SKIP_CAUSE], u64::MAX)?);
        let still_holds = !last_skip.is_empty() && last_skip != DISABLED_CAUSE;
        status.cause = (status.obstacle.map(String::from)).or(still_holds.then_some(last_skip));
        Ok(status)
    }
}
