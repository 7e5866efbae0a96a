//! Finds the stacks at which one process keeps growing.
//!
//! Each stack is judged by itself first. A pool is refilled by whichever caller finds it empty, so
//! its growth is spread over many stacks, none of which shows a trend. What is left is therefore
//! judged again in groups that share ever fewer of their innermost frames.

use std::collections::BTreeMap;

use cgc_abi::ledger::Quantity;
use serde::Serialize;

use super::trend::{self, Shape, Trend};
use crate::trace::Place;
use crate::trace::history::{Holder, Levels, Process};

const KIB: f64 = 1024.0;
const LEAST_OF_STACK: i64 = 16 << 10;
/// How many frames the stacks of a group share.
const DEPTHS: [usize; 5] = [16, 8, 5, 3, 2];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "&str")]
pub enum Kind {
    Heap,
    Mmap,
    SharedMmap,
    Sbrk,
    UnjoinedThreads,
    RunningThreads,
}

impl Kind {
    pub const ALL: [(Self, Quantity); 6] = [
        (Self::Heap, Quantity::Held),
        (Self::Mmap, Quantity::Mapped),
        (Self::SharedMmap, Quantity::SharedMapped),
        (Self::Sbrk, Quantity::Break),
        (Self::UnjoinedThreads, Quantity::Unjoined),
        (Self::RunningThreads, Quantity::Running),
    ];
}

/// Its name in files.
impl From<Kind> for &str {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Heap => "heap",
            Kind::Mmap | Kind::SharedMmap => "mmap",
            Kind::Sbrk => "sbrk",
            Kind::UnjoinedThreads => "unjoined_threads",
            Kind::RunningThreads => "running_threads",
        }
    }
}

/// A stack, or the shared part of several.
#[derive(Clone)]
pub struct Candidate<'a> {
    pub stack: &'a [Place],
    pub holder: Option<&'a Holder>,
    pub levels: Levels,
    /// Its blocks were reachable until the process ended, and then lost.
    pub is_lost_at_exit: bool,
    grain: i64,
}

pub struct Found<'a> {
    pub kind: Kind,
    pub candidate: Candidate<'a>,
    pub trend: Trend,
}

pub struct Growth<'a> {
    pub found: Vec<Found<'a>>,
    /// The last level before the process tidied up.
    pub end: usize,
    /// The blocks that were reachable at each level.
    pub held: Levels,
    /// How much of what was found only took the place of blocks from before the tracing.
    pub replaced: i64,
}

fn add(sum: &mut [i64], levels: &[i64], sign: i64) {
    for (sum, level) in sum.iter_mut().zip(levels) {
        *sum = sum.saturating_add(sign * level);
    }
}

/// Starting up looks like growth for as long as it takes, so a short run must have grown by more.
fn least_growth(seconds: f64) -> i64 {
    (1024.0 * KIB / seconds).clamp(64.0 * KIB, 4096.0 * KIB) as i64
}

impl<'a> Growth<'a> {
    pub fn of(process: &'a Process, is_lost_at_exit: impl Fn(&[Place]) -> bool) -> Self {
        let mut held = process.total(Quantity::Held);
        let mut late = BTreeMap::new();
        for lost in &process.histories {
            if lost.quantity == Quantity::Lost && is_lost_at_exit(&lost.stack) {
                add(&mut held, &lost.levels, 1);
                late.insert(&lost.stack[..], &lost.levels);
            }
        }
        let total = |kind, quantity| match kind {
            Kind::Heap => held.clone(),
            _ => process.total(quantity),
        };
        // A process that goes on losing blocks is still at work, whatever else it frees.
        let mut all = process.total(Quantity::Lost);
        for (_, quantity) in Kind::ALL {
            add(&mut all, &process.total(quantity), 1);
        }
        let end = trend::end_of_work(&all);

        let mut found = Vec::new();
        for (kind, quantity) in Kind::ALL {
            let needs_marking = match kind {
                // In a process that loses blocks, the newest may yet turn out to be lost.
                Kind::Heap => process.total(Quantity::Lost)[end] > 0,
                Kind::Mmap | Kind::SharedMmap | Kind::Sbrk => false,
                Kind::UnjoinedThreads | Kind::RunningThreads => true,
            };
            let end = if needs_marking {
                end.min(process.judged)
            } else {
                end
            };
            let histories = process
                .histories
                .iter()
                .filter(|it| it.quantity == quantity);
            let candidates = histories.map(|history| {
                let mut levels = history.levels[..=end].to_vec();
                let lost = late.get(&history.stack[..]);
                lost.inspect(|lost| add(&mut levels, lost, 1));
                Candidate {
                    stack: &history.stack,
                    holder: history.holder.as_ref(),
                    levels,
                    is_lost_at_exit: lost.is_some(),
                    grain: history.grain,
                }
            });
            found.extend(search(
                kind,
                candidates.collect(),
                &total(kind, quantity)[..=end],
            ));
        }

        let least = least_growth(process.seconds()[end]);
        let sum = |found: &[Found], is_meant: fn(Kind) -> bool| -> i64 {
            found
                .iter()
                .filter(|it| is_meant(it.kind))
                .map(|it| it.trend.bytes)
                .sum()
        };
        let in_heap = sum(&found, |kind| kind == Kind::Heap);
        let mut replaced = (-process.total(Quantity::Older)[end]).clamp(0, in_heap);
        if replaced > 0 && in_heap - replaced < least.max(in_heap / 5) {
            found.retain(|it| it.kind != Kind::Heap);
            replaced = 0;
        }
        // Start-up is also spread thinly over many stacks.
        let is_marked = |it: &Found| !it.candidate.stack.is_empty() && it.trend.bytes >= least / 3;
        let factor = if found.iter().any(is_marked) { 1 } else { 8 };
        if sum(&found, |_| true) < factor * least {
            found.clear();
            replaced = 0;
        }
        Self {
            found,
            end,
            held,
            replaced,
        }
    }
}

struct Search<'a> {
    kind: Kind,
    is_total_growing: bool,
    left: Vec<Candidate<'a>>,
    found: Vec<Found<'a>>,
}

fn search<'a>(kind: Kind, mut candidates: Vec<Candidate<'a>>, total: &[i64]) -> Vec<Found<'a>> {
    let grain = candidates.iter().map(|it| it.grain).max().unwrap_or(0);
    let mut search = Search {
        kind,
        is_total_growing: trend::find(total, 0).is_some(),
        left: Vec::new(),
        found: Vec::new(),
    };
    candidates.retain(|candidate| !search.take(candidate.clone(), |_| true));
    search.left = candidates;
    // Callers may take turns, so a group that began late first gets the chance to join earlier ones.
    for depth in DEPTHS {
        search.take_groups(depth, |trend| 2 * trend.from <= trend.to);
    }
    for depth in DEPTHS {
        search.take_groups(depth, |_| true);
    }
    // Unrelated callers of one wrapper take steps too.
    search.take_groups(1, |trend| trend.shape == Shape::Steady);

    let mut rest = Candidate {
        stack: &[],
        holder: None,
        levels: total.to_vec(),
        is_lost_at_exit: false,
        grain,
    };
    for found in &search.found {
        add(&mut rest.levels, &found.candidate.levels, -1);
    }
    let named: i64 = search.found.iter().map(|it| it.trend.bytes).sum();
    search.take(rest, |it| {
        it.shape == Shape::Steady && it.bytes >= named / 50
    });
    search.found
}

impl<'a> Search<'a> {
    /// Tells whether the candidate grows, in a way that `accepts`.
    fn take(&mut self, candidate: Candidate<'a>, accepts: impl Fn(&Trend) -> bool) -> bool {
        let trend = trend::find(&candidate.levels, candidate.grain)
            .filter(|it| it.shape != Shape::Stepwise || self.is_total_growing)
            .filter(|it| it.bytes >= LEAST_OF_STACK && accepts(it));
        let kind = self.kind;
        self.found.extend(trend.map(|trend| Found {
            kind,
            candidate,
            trend,
        }));
        trend.is_some()
    }

    fn take_groups(&mut self, depth: usize, accepts: fn(&Trend) -> bool) {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for candidate in self.left.drain(..) {
            let shared = &candidate.stack[..depth.min(candidate.stack.len())];
            groups
                .entry((shared, candidate.is_lost_at_exit))
                .or_default()
                .push(candidate);
        }
        for members in groups.into_values() {
            if members.len() > 1 && self.take(merge(&members), accepts) {
                continue;
            }
            let (rising, others): (Vec<_>, Vec<_>) =
                members.into_iter().partition(Candidate::is_rising);
            self.left.extend(others);
            // Among many stacks, some rise by chance.
            if !(self.is_total_growing && rising.len() > 1 && self.take(merge(&rising), accepts)) {
                self.left.extend(rising);
            }
        }
    }
}

impl Candidate<'_> {
    fn last(&self) -> i64 {
        self.levels[self.levels.len() - 1]
    }

    /// Neither churn nor start-up data, which could hide the trend of its group.
    fn is_rising(&self) -> bool {
        self.last() > self.levels[self.levels.len() / 4]
            && trend::largest_fall(&self.levels) <= self.last() / 2
    }
}

/// The holder is that of the member which has grown the most.
fn merge<'a>(members: &[Candidate<'a>]) -> Candidate<'a> {
    let mut merged = members[0].clone();
    for member in &members[1..] {
        let shared = merged
            .stack
            .iter()
            .zip(member.stack)
            .take_while(|(a, b)| a == b);
        merged.stack = &merged.stack[..shared.count()];
        merged.grain = merged.grain.max(member.grain);
        add(&mut merged.levels, &member.levels, 1);
    }
    let with_holders = members.iter().filter(|it| it.holder.is_some());
    let largest = with_holders.max_by_key(|it| it.last() - it.levels[it.levels.len() / 4]);
    merged.holder = largest.and_then(|it| it.holder);
    merged
}
