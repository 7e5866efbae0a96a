//! Tells the blocks that a program dropped only as it ended, too late for a collector to help.

use std::collections::{HashMap, HashSet};

use cgc_abi::ledger::Quantity;

use crate::trace::history::Process;
use crate::trace::{Findings, Place, RawSite};

/// A marking that reached so much of a site, and found none lost, shows that it did not leak then.
const TELLING: u64 = 128 << 10;

/// Their stacks: the last marking but one found more of their blocks reachable than lost, or none lost
/// of those that keep being replaced. Sites that are younger than that go with the majority.
pub fn stacks(findings: &Findings) -> HashSet<&[Place]> {
    let renewed: HashSet<_> = findings.processes.iter().flat_map(renewed).collect();
    let earlier = |site: &RawSite| site.lost.bytes.saturating_sub(site.lost_last);
    let has_outlived = |site: &RawSite| {
        site.outlived > earlier(site).max(site.lost.bytes / 32)
            || earlier(site) == 0 && (site.outlived >= TELLING || renewed.contains(&site.stack[..]))
    };
    let lost = || findings.sites.iter().filter(|site| site.lost.bytes > 0);
    let bytes = |outlived: bool| -> f64 {
        let meant = lost().filter(|it| earlier(it) == 0 && has_outlived(it) == outlived);
        meant.map(|it| it.lost.bytes as f64).sum()
    };
    let is_usual = bytes(true) > 2.0 * bytes(false);
    let late = lost().filter(|site| has_outlived(site) || is_usual && earlier(site) == 0);
    late.map(|site| &site.stack[..]).collect()
}

/// The stacks that lost about as much as they held at most in the first half of the run, and nothing
/// from that half. The blocks of a busy cache may all be younger than the last marking but one.
fn renewed(process: &Process) -> Vec<&[Place]> {
    let of = |quantity| {
        let histories = process.histories.iter();
        histories.filter(move |it| it.quantity == quantity)
    };
    let middle = process.last / 2;
    let held: HashMap<_, _> = of(Quantity::Held)
        .map(|it| (&it.stack[..], it.levels[..=middle].iter().max()))
        .collect();
    let renewed = of(Quantity::Lost).filter(|lost| {
        let held = held.get(&lost.stack[..]).copied().flatten().unwrap_or(&0);
        lost.levels[middle] == 0 && lost.levels[process.last] <= 2 * held
    });
    renewed.map(|it| &it.stack[..]).collect()
}
