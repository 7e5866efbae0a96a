//! How far a run can be trusted: what it did not see, and what would keep `cgc run` from doing the same.

use cgc_abi::ledger::{Quantity, topic};

use crate::trace::{Ending, Findings, Handover, Tally, counted};

/// If one marking in so many is skipped, the heap grows for long stretches.
const SKIPPED_ONE_IN: u64 = 4;

pub struct Trust {
    /// No marking was completed.
    pub is_blind: bool,
    /// So many were skipped that collections cannot be counted on.
    pub is_skipping: bool,
    pub skip_causes: Vec<String>,
    /// The programs that ran without the library or out of its sight, and are no mere helpers.
    pub escaped: Vec<String>,
    pub handovers: Vec<Handover>,
    /// What looked leaked, and was then freed.
    pub hidden: Tally,
    /// False for the library of release 0.1.0, which has no figures for descriptors, shared memory,
    /// rounding and what it spared.
    pub counts_all: bool,
}

impl Trust {
    /// Until the `ending`, a launch may simply not have started yet.
    pub fn of(findings: &Findings, ending: Option<&Ending>, helpers: &[String]) -> Self {
        let (notes, skipped) = (&findings.notes, findings.skipped);
        let takes_memory = |program: &str| {
            let mut named = findings.processes.iter().filter(|it| it.name == program);
            named.any(|it| it.total(Quantity::Heap)[it.last] > 1 << 20)
        };
        // A strict seccomp filter ends all markings, and counts as one. If it came before the program
        // took any memory, that is as good as an escape.
        let unseen = notes.on(topic::UNSEEN).filter(|_| findings.unfinished > 0);
        let (large, small): (Vec<_>, Vec<_>) = unseen
            .map(|it| &it.0.program)
            .partition(|it| takes_memory(it));
        let small = small
            .into_iter()
            .filter(|it| !it.is_empty() && !helpers.contains(it));
        let escaped = ending.into_iter().flat_map(|ending| {
            let escapes = notes.escapes().map(|it| it.0);
            escapes.filter(move |it| !it.is_helper(findings, ending, helpers))
        });
        let mut skip_causes =
            Vec::from_iter(notes.ever_on(topic::UNSEEN).map(|it| it.text.clone()));
        skip_causes.sort();
        skip_causes.dedup();
        Self {
            is_blind: findings.markings == 0 && !findings.gaps().is_empty(),
            is_skipping: !large.is_empty()
                || skipped > 1 && skipped.saturating_mul(SKIPPED_ONE_IN - 1) >= findings.markings,
            skip_causes,
            escaped: (escaped.map(|it| it.launched_name().into()))
                .chain(small.cloned())
                .collect(),
            handovers: ending.map_or(Vec::new(), |it| Handover::all(findings, it, helpers)),
            hidden: findings.sites.iter().map(|site| site.hidden).sum(),
            counts_all: notes.total(topic::COUNTS_ALL) > 0,
        }
    }

    /// Whether markings told which blocks are reachable.
    pub fn has_judged(&self) -> bool {
        !self.is_blind && !self.is_skipping
    }

    /// Whether finding nothing means anything.
    pub fn is_conclusive(&self) -> bool {
        self.has_judged() && self.escaped.is_empty() && self.handovers.is_empty()
    }

    /// A clause, unless the run is conclusive.
    pub fn doubt(&self, findings: &Findings) -> Option<String> {
        let all = counted(
            findings.markings.saturating_add(findings.skipped),
            "marking",
        );
        Some(match &self.escaped[..] {
            [only] => format!("`{only}` ran untracked"),
            [first, rest @ ..] => format!("`{first}` and {} more ran untracked", rest.len()),
            [] if self.is_blind => "no marking was completed".into(),
            [] if self.is_skipping => {
                format!("{} of {all} could not see everything", findings.skipped)
            }
            [] => format!(
                "`{}` may have handed the work on",
                self.handovers.first()?.program
            ),
        })
    }
}
