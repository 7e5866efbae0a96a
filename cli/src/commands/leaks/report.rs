//! What is known at one moment, over all processes and with names.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ffi::OsString;

use serde::Serialize;

use super::at_exit;
use super::balance::Balance;
use super::baseline::{Baseline, Comparison};
use super::curve::{self, Curve};
use super::descriptors::Descriptors;
use super::details::Details;
use super::gate::Gate;
use super::growth::{Found, Growth, Kind};
use super::suppressions::Rule;
use super::trust::Trust;
use crate::trace::{Ending, Findings, Frame, Site, Symbols, Tally, holder};

pub struct Report {
    pub command: Vec<String>,
    pub findings: Findings,
    pub is_final: bool,
    pub trust: Trust,
    /// The lost blocks that are not suppressed, largest site first.
    pub total: Tally,
    pub sites: Vec<Site>,
    /// For each of those.
    pub details: Vec<Details>,
    pub suppressions: Vec<Rule>,
    pub comparison: Option<Comparison>,
    /// Largest first.
    pub growing: Vec<Growing>,
    pub descriptors: Option<Descriptors>,
    pub balance: Balance,
}

#[derive(Serialize)]
pub struct Growing {
    pub kind: Kind,
    pub bytes: u64,
    pub bytes_per_second: u64,
    pub held_by: Option<String>,
    pub stack: Vec<Frame>,
    /// If so, its blocks are among the lost ones too.
    #[serde(skip)]
    pub is_lost_at_exit: bool,
    /// One for each stack and process. Together they end at `bytes`.
    #[serde(skip)]
    pub curves: Vec<Curve>,
}

impl Report {
    /// Without an `ending`, the program still runs.
    pub fn new(
        command: &[OsString],
        findings: Findings,
        symbols: &mut Symbols,
        gate: &Gate,
        ending: Option<&Ending>,
    ) -> Self {
        let trust = Trust::of(&findings, ending, &gate.helpers);
        let mut sites = Site::rank(&findings.sites, |site| site.lost, symbols);
        let at_exit = at_exit::stacks(&findings);
        let mut details = Details::of_all(&sites, &findings, &at_exit, symbols);
        let lost = sites.iter().map(|it| it.tally).sum::<Tally>().bytes;
        let unreachable = lost - late_bytes(&sites, &details);
        let reclaimed = findings.sites.iter().map(|it| it.reclaimed as f64);
        let reclaimed_share = match (findings.is_reclaiming, trust.counts_all) {
            (false, _) => 0.0,
            (true, false) => 1.0,
            (true, true) => (reclaimed.sum::<f64>() / unreachable.max(1) as f64).min(1.0),
        };

        let mut balance = Balance::default();
        let mut growing = Vec::new();
        for process in &findings.processes {
            let growth = Growth::of(process, |stack| at_exit.contains(stack));
            balance.add(process, &growth, 1.0 - reclaimed_share);
            let seconds = process.seconds();
            let found = growth.found.iter();
            growing.extend(found.map(|it| Growing::new(it, &seconds, symbols)));
        }
        balance.rounding_bytes *= u64::from(unreachable > 0);
        balance.unreachable_bytes = unreachable.saturating_add(balance.rounding_bytes);
        if trust.has_judged() && trust.hidden.blocks == 0 {
            balance.reclaimable_bytes = balance.unreachable_bytes;
        }
        let reclaimed = (balance.unreachable_bytes as f64 * reclaimed_share) as u64;
        balance.reclaimed_bytes =
            (trust.counts_all || !findings.is_reclaiming).then_some(reclaimed);

        let suppressions = gate.suppressions.apply(&mut sites, &mut details);
        let baseline = gate.baseline.as_ref().filter(|_| ending.is_some());
        let compare = |it: &Baseline| it.compare(&sites, !findings.is_estimate, &gate.suppressions);
        Self {
            command: Vec::from_iter(command.iter().map(|word| word.to_string_lossy().into())),
            is_final: ending.is_some(),
            trust,
            total: sites.iter().map(|site| site.tally).sum(),
            comparison: baseline.map(compare),
            sites,
            details,
            suppressions,
            growing: Growing::rank(growing),
            descriptors: Descriptors::growing(&findings.processes),
            balance,
            findings,
        }
    }

    pub fn suppressed(&self) -> Tally {
        self.suppressions.iter().map(|rule| rule.tally).sum()
    }

    /// Of the sites that were lost as the program ended.
    pub fn late_bytes(&self) -> u64 {
        late_bytes(&self.sites, &self.details)
    }

    /// The growth that the lost sites do not count.
    pub fn never_lost(&self) -> impl Iterator<Item = &Growing> {
        self.growing.iter().filter(|it| !it.is_lost_at_exit)
    }

    pub fn growing_bytes(&self, is_meant: impl Fn(&Growing) -> bool) -> u64 {
        let meant = self.growing.iter().filter(|it| is_meant(it));
        meant.map(|it| it.bytes).fold(0, u64::saturating_add)
    }

    /// The sites that head lost structures, by how much they lose with all that those hold, and then the others.
    pub fn direct_and_indirect(&self) -> [Vec<(&Site, &Details)>; 2] {
        let sites = self.sites.iter().zip(&self.details);
        let (mut direct, indirect): (Vec<_>, _) = sites.partition(|it| !it.1.is_indirect());
        direct.sort_by_key(|it| {
            Reverse(
                it.0.tally
                    .bytes
                    .saturating_add(it.1.held_bytes)
                    .saturating_sub(it.1.bytes_under_others()),
            )
        });
        [direct, indirect]
    }
}

/// What tells one site from another.
pub fn key(stack: &[Frame]) -> Vec<Frame> {
    stack.iter().map(Frame::by_line).collect()
}

fn late_bytes(sites: &[Site], details: &[Details]) -> u64 {
    let late = sites.iter().zip(details).filter(|it| it.1.lost_at_exit);
    late.map(|it| it.0.tally).sum::<Tally>().bytes
}

impl Growing {
    fn new(found: &Found, seconds: &[f64], symbols: &mut Symbols) -> Self {
        let Found {
            kind,
            candidate,
            trend,
        } = found;
        let levels = &candidate.levels[..=trend.to];
        let gain = levels[trend.to] - levels[trend.from];
        let time = (seconds[trend.to] - seconds[trend.from]).max(1e-3);
        let held_by = match kind {
            Kind::Heap => candidate.holder.map(|it| holder::describe(it, symbols)),
            Kind::Mmap | Kind::SharedMmap => Some("mappings that are not unmapped".into()),
            Kind::Sbrk => Some("the program break, which is not lowered".into()),
            Kind::UnjoinedThreads => {
                Some("threads that have ended, and are neither joined nor detached".into())
            }
            Kind::RunningThreads => Some("threads that still run".into()),
        };
        Self {
            kind: *kind,
            bytes: trend.bytes as u64,
            bytes_per_second: (gain as f64 / time) as u64,
            held_by,
            stack: symbols.describe(candidate.stack),
            is_lost_at_exit: candidate.is_lost_at_exit,
            curves: vec![curve::of(seconds, levels, levels[trend.to] - trend.bytes)],
        }
    }

    /// Stacks that read the same are one, also in different processes.
    fn rank(mut all: Vec<Self>) -> Vec<Self> {
        all.sort_by_key(|it| Reverse(it.bytes));
        let mut merged = BTreeMap::<_, Self>::new();
        for next in all {
            let key = (next.kind, next.is_lost_at_exit, key(&next.stack));
            if let Some(first) = merged.get_mut(&key) {
                first.bytes = first.bytes.saturating_add(next.bytes);
                first.bytes_per_second =
                    first.bytes_per_second.saturating_add(next.bytes_per_second);
                first.held_by = first.held_by.take().or(next.held_by);
                first.curves.extend(next.curves);
            } else {
                merged.insert(key, next);
            }
        }
        let mut ranked: Vec<_> = merged.into_values().collect();
        ranked.sort_by_key(|it| Reverse(it.bytes));
        ranked
    }
}
