//! What is known of a lost site beyond its size: which structures its blocks are in, and when they went.

use std::collections::{BTreeMap, HashSet};

use cgc_abi::ledger::Quantity;
use serde::Serialize;

use super::curve::{self, Curve};
use super::report::key;
use crate::trace::{Findings, Place, Site, Symbols, title};

#[derive(Default, Serialize)]
pub struct Details {
    pub title: Option<String>,
    pub direct_bytes: u64,
    pub indirect_bytes: u64,
    /// Of other sites, in the structures that this one heads.
    pub held_bytes: u64,
    /// The other sites that head the structures which its indirect blocks are in, largest first.
    pub held_by: Vec<Share>,
    pub lost_at_exit: bool,
    #[serde(skip)]
    pub curve: Curve,
}

#[derive(Clone, Copy, Serialize)]
pub struct Share {
    /// A place in the report's sites.
    pub site: usize,
    pub bytes: u64,
}

/// Over the stacks that read the same.
#[derive(Default)]
struct Sums {
    direct: f64,
    indirect: f64,
    late: f64,
    /// By the head's place among the sites, if a sample has it.
    heads: BTreeMap<Option<usize>, f64>,
    curves: Vec<Curve>,
}

impl Details {
    /// One for each of `sites`.
    pub fn of_all(
        sites: &[Site],
        findings: &Findings,
        at_exit: &HashSet<&[Place]>,
        symbols: &mut Symbols,
    ) -> Vec<Self> {
        let places = sites.iter().enumerate();
        let places = BTreeMap::from_iter(places.map(|(index, site)| (key(&site.stack), index)));
        let mut place_of = |stack: &[Place]| places.get(&key(&symbols.describe(stack))).copied();
        let mut all = Vec::from_iter(sites.iter().map(|_| Sums::default()));
        for raw in findings.sites.iter().filter(|it| it.lost.blocks > 0) {
            let Some(sums) = place_of(&raw.stack).map(|index| &mut all[index]) else {
                continue;
            };
            sums.direct += raw.direct as f64;
            sums.indirect += raw.indirect as f64;
            sums.late += (raw.lost.bytes * u64::from(at_exit.contains(&raw.stack[..]))) as f64;
            for (head, bytes) in &raw.held_by {
                *sums.heads.entry(place_of(head)).or_default() += *bytes as f64;
            }
        }
        for process in &findings.processes {
            let seconds = process.seconds();
            let histories = process.histories.iter();
            for lost in histories.filter(|it| it.quantity == Quantity::Lost) {
                if let Some(index) = place_of(&lost.stack) {
                    all[index].curves.push(curve::of(&seconds, &lost.levels, 0));
                }
            }
        }
        let each = sites.iter().zip(all).enumerate();
        let mut details = Vec::from_iter(each.map(|(at, (site, sums))| Self::new(at, site, sums)));
        count_held(&mut details);
        details
    }

    fn new(index: usize, site: &Site, sums: Sums) -> Self {
        let bytes = site.tally.bytes;
        // Not every marking looks, so the shares are applied to all. Without any, a site is direct.
        let scaled =
            |part: f64| (bytes as f64 * (part / (sums.direct + sums.indirect))).round() as u64;
        let indirect_bytes = scaled(sums.indirect);
        let shares = sums.heads.iter().filter_map(|(&head, &part)| {
            let (site, bytes) = (head?, scaled(part).min(indirect_bytes));
            (site != index).then_some(Share { site, bytes })
        });
        let mut held_by = Vec::from_iter(shares);
        held_by.sort_by_key(|share| std::cmp::Reverse(share.bytes));
        Self {
            title: title(&site.stack),
            direct_bytes: bytes.saturating_sub(indirect_bytes),
            indirect_bytes,
            held_bytes: 0,
            held_by,
            lost_at_exit: 2.0 * sums.late > bytes as f64,
            curve: curve::sum(sums.curves),
        }
    }

    pub fn bytes_under_others(&self) -> u64 {
        (self.held_by.iter().map(|it| it.bytes)).fold(0, u64::saturating_add)
    }

    /// Empty blocks count as direct.
    pub fn is_indirect(&self) -> bool {
        self.direct_bytes == 0 && self.indirect_bytes > 0
    }
}

/// Works out each `held_bytes` from the others' `held_by`.
pub fn count_held(all: &mut [Details]) {
    let shares = Vec::from_iter(all.iter().flat_map(|it| it.held_by.iter().copied()));
    all.iter_mut().for_each(|it| it.held_bytes = 0);
    for share in shares {
        let held = &mut all[share.site].held_bytes;
        *held = held.saturating_add(share.bytes);
    }
}
