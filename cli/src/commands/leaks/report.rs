//! What is known at one moment, over all processes and with names.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;

use cgc_abi::ledger::Quantity;
use serde::Serialize;

use super::at_exit;
use super::growth::{Found, Growth, Kind};
use crate::trace::history::Process;
use crate::trace::{Findings, Frame, Place, Site, Symbols, Tally, holder};

pub struct Report {
    pub command: Vec<String>,
    pub findings: Findings,
    pub is_final: bool,
    /// The lost blocks, largest site first.
    pub total: Tally,
    pub sites: Vec<Site>,
    /// For each of those.
    pub details: Vec<Details>,
    /// Largest first.
    pub growing: Vec<Growing>,
    pub balance: Balance,
}

/// Seconds since its process was first traced, and bytes.
pub type Curve = Vec<(f64, f64)>;

#[derive(Default, Serialize)]
pub struct Details {
    pub direct_bytes: u64,
    pub indirect_bytes: u64,
    pub lost_at_exit: bool,
    #[serde(skip)]
    pub curve: Curve,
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
    /// In the process where it grew the most.
    #[serde(skip)]
    pub curve: Curve,
}

/// What the processes grew by, until they began to tidy up.
#[derive(Default, Serialize)]
pub struct Balance {
    pub seconds: f64,
    pub grown_bytes: u64,
    pub unreachable_bytes: u64,
    pub growing_bytes: u64,
    pub level_bytes: u64,
    pub free_bytes: u64,
    pub outside_bytes: u64,
    pub other_bytes: u64,
    pub replaced_bytes: u64,
    #[serde(skip)]
    pub resident_bytes: u64,
}

impl Report {
    pub fn new(
        command: &[OsString],
        findings: Findings,
        symbols: &mut Symbols,
        is_final: bool,
    ) -> Self {
        let sites = Site::rank(&findings.sites, |site| site.lost, symbols);
        let at_exit = at_exit::stacks(&findings);
        let details = details(&sites, &findings, &at_exit, symbols);
        let mut balance = Balance::default();
        let mut growing = Vec::new();
        for process in &findings.processes {
            let growth = Growth::of(process, |stack| at_exit.contains(stack));
            balance.add(process, &growth, findings.is_reclaiming);
            let seconds = process.seconds();
            growing.extend(
                growth
                    .found
                    .iter()
                    .map(|it| Growing::new(it, &seconds, symbols)),
            );
        }
        let too_late = sites.iter().zip(&details).filter(|it| it.1.lost_at_exit);
        let total: Tally = sites.iter().map(|site| site.tally).sum();
        balance.unreachable_bytes =
            total.bytes - too_late.map(|it| it.0.tally).sum::<Tally>().bytes;
        Self {
            command: command
                .iter()
                .map(|word| word.to_string_lossy().into())
                .collect(),
            findings,
            is_final,
            total,
            sites,
            details,
            growing: Growing::rank(growing),
            balance,
        }
    }

    /// The growth that the lost sites do not count.
    pub fn never_lost(&self) -> impl Iterator<Item = &Growing> {
        self.growing.iter().filter(|it| !it.is_lost_at_exit)
    }

    pub fn growing_bytes(&self, is_meant: impl Fn(&Growing) -> bool) -> u64 {
        let meant = self.growing.iter().filter(|it| is_meant(it));
        meant.map(|it| it.bytes).fold(0, u64::saturating_add)
    }

    /// The sites that head lost structures, by how much they lose directly, and then the others.
    pub fn direct_and_indirect(&self) -> [Vec<(&Site, &Details)>; 2] {
        let sites = self.sites.iter().zip(&self.details);
        let (mut direct, indirect): (Vec<_>, _) = sites.partition(|it| !it.1.is_indirect());
        direct.sort_by_key(|it| Reverse(it.1.direct_bytes));
        [direct, indirect]
    }
}

fn key(stack: &[Frame]) -> Vec<Frame> {
    stack.iter().map(Frame::by_line).collect()
}

fn curve(seconds: &[f64], levels: &[i64]) -> Curve {
    let bytes = levels.iter().map(|&level| level.max(0) as f64);
    seconds.iter().copied().zip(bytes).collect()
}

fn details(
    sites: &[Site],
    findings: &Findings,
    at_exit: &HashSet<&[Place]>,
    symbols: &mut Symbols,
) -> Vec<Details> {
    // Direct, indirect, and lost at exit.
    let mut sums = BTreeMap::<_, [f64; 3]>::new();
    for raw in findings.sites.iter().filter(|it| it.lost.blocks > 0) {
        let late = raw.lost.bytes * u64::from(at_exit.contains(&raw.stack[..]));
        let sums = sums.entry(key(&symbols.describe(&raw.stack))).or_default();
        for (sum, bytes) in sums.iter_mut().zip([raw.direct, raw.indirect, late]) {
            *sum += bytes as f64;
        }
    }
    let mut curves = BTreeMap::new();
    for process in &findings.processes {
        let seconds = process.seconds();
        for history in process
            .histories
            .iter()
            .filter(|it| it.quantity == Quantity::Lost)
        {
            let largest = curves.entry(key(&symbols.describe(&history.stack)));
            let (bytes, points) = largest.or_insert((0, Curve::new()));
            if history.levels[process.last] > *bytes {
                (*bytes, *points) = (
                    history.levels[process.last],
                    curve(&seconds, &history.levels),
                );
            }
        }
    }
    let details = sites.iter().map(|site| {
        let (key, bytes) = (key(&site.stack), site.tally.bytes);
        let [direct, indirect, late] = sums.get(&key).copied().unwrap_or_default();
        // Not every marking looks, so the share is applied to all. Without any, a site is direct.
        let indirect_bytes = (bytes as f64 * (indirect / (direct + indirect))).round() as u64;
        Details {
            direct_bytes: bytes.saturating_sub(indirect_bytes),
            indirect_bytes,
            lost_at_exit: 2.0 * late > bytes as f64,
            curve: curves.remove(&key).unwrap_or_default().1,
        }
    });
    details.collect()
}

impl Details {
    /// Empty blocks count as direct.
    pub fn is_indirect(&self) -> bool {
        self.direct_bytes == 0 && self.indirect_bytes > 0
    }
}

impl Growing {
    fn new(found: &Found, seconds: &[f64], symbols: &mut Symbols) -> Self {
        let Found {
            kind,
            candidate,
            trend,
        } = found;
        let gain = candidate.levels[trend.to] - candidate.levels[trend.from];
        let time = (seconds[trend.to] - seconds[trend.from]).max(1e-3);
        let held_by = match kind {
            Kind::Heap => candidate.holder.map(|it| holder::describe(it, symbols)),
            Kind::Mmap => Some("mappings that are not unmapped".into()),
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
            curve: curve(seconds, &candidate.levels),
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
            } else {
                merged.insert(key, next);
            }
        }
        let mut ranked: Vec<_> = merged.into_values().collect();
        ranked.sort_by_key(|it| Reverse(it.bytes));
        ranked
    }
}

impl Balance {
    fn add(&mut self, process: &Process, growth: &Growth, is_reclaiming: bool) {
        let total = |quantity| process.total(quantity)[growth.end];
        let in_heap = growth.found.iter().filter(|it| it.kind == Kind::Heap);
        let growing = in_heap.map(|it| it.trend.bytes).sum::<i64>() - growth.replaced;
        let held = (growth.held[growth.end] + total(Quantity::Older).min(0)).max(growing);
        let lost_at_exit = growth.held[growth.end] - total(Quantity::Held);
        let lost = (total(Quantity::Lost) - lost_at_exit).max(0) * i64::from(!is_reclaiming);
        let heap = total(Quantity::Heap).max(held + lost);
        let outside = Kind::ALL.iter().filter(|it| it.0 != Kind::Heap);
        let outside: i64 = outside.map(|it| total(it.1).max(0)).sum();
        let other = (total(Quantity::Resident) - heap - outside).max(0);
        for (sum, bytes) in [
            (&mut self.grown_bytes, heap + outside + other),
            (&mut self.growing_bytes, growing),
            (&mut self.level_bytes, held - growing),
            (&mut self.free_bytes, heap - held - lost),
            (&mut self.outside_bytes, outside),
            (&mut self.other_bytes, other),
            (&mut self.replaced_bytes, growth.replaced),
            (&mut self.resident_bytes, total(Quantity::Resident)),
        ] {
            *sum = sum.saturating_add(bytes.max(0) as u64);
        }
        self.seconds = self.seconds.max(process.seconds()[growth.end]);
    }
}
