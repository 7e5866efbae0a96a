//! Gathers the marker's many groups under holders that read alike.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::names::{Names, Shape};
use crate::commands::scan::heap::{self, Heap, Holder, Kind, Root};
use crate::trace::{Tally, counted};
use crate::units;

/// How many holdings a list keeps, and how many groups each of those. The rest is only counted.
const MOST_LISTED: usize = 100;
/// Of a longer path, the first links and the last are named.
const MOST_LINKS: usize = 4;
const LONGEST_PATH: usize = 200;
const SAMPLE_BYTES: u64 = 64;

/// All that one root holds, or that hangs on lost blocks of one shape.
#[derive(Serialize)]
pub struct Holding {
    #[serde(flatten)]
    pub tally: Tally,
    /// The root, or what the heads are.
    pub holder: String,
    /// Of lost blocks: how many heads there are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heads: Option<u64>,
    /// Whether a word that the program has done with could be all that holds it.
    pub may_be_stale: bool,
    pub groups: Vec<Group>,
}

#[derive(Serialize)]
pub struct Group {
    #[serde(flatten)]
    pub tally: Tally,
    pub description: String,
    least_size: u64,
    most_size: u64,
    r#type: Option<String>,
    points_to: Option<String>,
    /// Whether most of its blocks are reached from another of their kind.
    is_chain: bool,
    /// The blocks between the holder and these.
    pub through: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sample: Option<String>,
}

impl Holding {
    pub fn caption(&self) -> String {
        let (size, holder) = (units::bytes(self.tally.bytes), &self.holder);
        match self.heads {
            None => format!("{size} held by {holder}"),
            Some(heads) => format!("{size} under {}: {holder}", counted(heads, "head")),
        }
    }
}

fn total(groups: &[&heap::Group]) -> Tally {
    groups.iter().map(|it| it.tally).sum()
}

/// The largest first. Equal ones keep the order of their keys.
fn by_size<K>(lists: BTreeMap<K, Vec<&heap::Group>>) -> Vec<(K, Vec<&heap::Group>)> {
    let mut lists = Vec::from_iter(lists);
    lists.sort_by_cached_key(|(_, groups)| Reverse(total(groups).bytes));
    lists
}

pub struct Gatherer<'a> {
    heap: &'a Heap,
    names: Names<'a>,
    shapes: HashMap<Kind, Shape>,
    takes_samples: bool,
}

impl<'a> Gatherer<'a> {
    pub fn new(heap: &'a Heap, mut names: Names<'a>, takes_samples: bool) -> Self {
        let shapes = names.shapes(heap);
        Self {
            heap,
            names,
            shapes,
            takes_samples,
        }
    }

    /// The lost or the reachable holdings, with the total of all.
    pub fn holdings(&mut self, is_lost: bool) -> (Tally, Vec<Holding>) {
        let all = self.heap.groups.iter();
        let all = Vec::from_iter(all.filter(|it| it.key.holder.is_lost() == is_lost));
        let mut by_holder = HashMap::<Holder, Vec<&heap::Group>>::new();
        for group in &all {
            by_holder.entry(group.key.holder).or_default().push(group);
        }
        let (tally, mut by_words) = (total(&all), BTreeMap::<String, Vec<_>>::new());
        for (holder, groups) in by_holder {
            let shape = |kind| {
                self.shapes
                    .get(&kind)
                    .map_or("blocks".into(), |it| it.words(None))
            };
            let words = match holder {
                Holder::Root(root) => self
                    .names
                    .root(root, total(&groups).bytes < tally.bytes / 200),
                Holder::Heads(kind) => shape(kind),
                Holder::Circles(kind) => format!("{}, in circles", shape(kind)),
                Holder::OldEnvironment => {
                    "the old values that glibc's setenv keeps, and cgc's does not".into()
                }
                Holder::Padding => {
                    "blocks that only old words in the padding of others lead to".into()
                }
                Holder::Various { .. } => "various others".into(),
            };
            by_words.entry(words).or_default().extend(groups);
        }
        let listed = by_size(by_words).into_iter().take(MOST_LISTED);
        let holdings = listed.map(|(holder, groups)| {
            let listed = self.groups(&groups);
            let chained =
                listed.iter().any(|it| it.is_chain) || groups.iter().any(|it| it.winding_bytes > 0);
            let is_unnamed = |it: &&heap::Group| {
                use Root::{Changed, Register, Stack, Unreadable};
                matches!(
                    it.key.holder,
                    Holder::Root(Stack { .. } | Register | Unreadable | Changed)
                )
            };
            Holding {
                tally: total(&groups),
                holder,
                heads: is_lost.then(|| groups.iter().map(|it| it.direct).sum()),
                may_be_stale: !is_lost && (chained || groups.iter().any(is_unnamed)),
                groups: listed,
            }
        });
        (tally, holdings.collect())
    }

    /// Blocks of one shape are told apart by what they point to, where a fifth of them agree.
    fn groups(&self, groups: &[&heap::Group]) -> Vec<Group> {
        let mut by_shape = BTreeMap::<&Shape, BTreeMap<Option<&Shape>, Vec<_>>>::new();
        for &group in groups {
            let shape = &self.shapes[&group.key.kind];
            let target = group.key.points_to.and_then(|kind| self.shapes.get(&kind));
            let lists = by_shape.entry(shape).or_default();
            lists
                .entry(target.filter(|&it| it != shape))
                .or_default()
                .push(group);
        }
        let mut merged = BTreeMap::<_, Vec<_>>::new();
        for (shape, lists) in by_shape {
            let lists = by_size(lists);
            let least = lists.iter().map(|it| total(&it.1).bytes).sum::<u64>() / 5;
            let (agreeing, odd): (Vec<_>, Vec<_>) = lists
                .into_iter()
                .partition(|it| total(&it.1).bytes >= least);
            let odd = Vec::from_iter(odd.into_iter().flat_map(|it| it.1));
            let odd_target = agreeing
                .first()
                .filter(|_| total(&odd).bytes < least)
                .and_then(|it| it.0);
            for (target, groups) in agreeing.into_iter().chain([(odd_target, odd)]) {
                if !groups.is_empty() {
                    merged.entry((shape, target)).or_default().extend(groups);
                }
            }
        }
        let listed = by_size(merged).into_iter().take(MOST_LISTED);
        listed
            .map(|((shape, target), groups)| self.group(shape, target, &groups))
            .collect()
    }

    fn group(&self, shape: &Shape, target: Option<&Shape>, groups: &[&heap::Group]) -> Group {
        let tally = total(groups);
        let largest = groups.iter().max_by_key(|it| (it.tally, it.sample));
        let is_chain = groups.iter().map(|it| it.chained).sum::<u64>() > tally.blocks / 2;
        let points_to = target.map(|it| it.words(None));
        let pointing = match (is_chain, &points_to) {
            (true, Some(others)) => format!(", linked to each other and pointing to {others}"),
            (true, None) => ", linked to each other".into(),
            (false, Some(others)) => format!(", pointing to {others}"),
            (false, None) => String::new(),
        };
        Group {
            tally,
            description: shape.words(Some(tally.blocks)) + &pointing,
            least_size: shape.sizes[0],
            most_size: shape.sizes[1],
            r#type: shape.cpp_type.clone(),
            points_to,
            is_chain,
            through: largest.map_or(Vec::new(), |it| self.path_to(it, shape)),
            sample: largest
                .filter(|_| self.takes_samples)
                .map(|it| self.sample(it)),
        }
    }

    fn path_to(&self, group: &heap::Group, shape: &Shape) -> Vec<String> {
        let parent = |it: &heap::Group| Some(&self.heap.groups[it.parent? as usize]);
        let back = Vec::from_iter(
            std::iter::successors(parent(group), |it| parent(it)).take(LONGEST_PATH),
        );
        let mut links: Vec<(&Shape, bool)> = Vec::new();
        for link in back.into_iter().rev() {
            let (own, is_chain) = (
                &self.shapes[&link.key.kind],
                link.chained > link.tally.blocks / 2,
            );
            match links.iter_mut().find(|known| known.0 == own) {
                Some(known) => known.1 |= is_chain,
                None if own != shape => links.push((own, is_chain)),
                None => {}
            }
        }
        let mut words = Vec::from_iter(links.into_iter().map(|(shape, is_chain)| match is_chain {
            true => format!("a chain of {}", shape.words(None)),
            false => shape.words(None),
        }));
        if words.len() > MOST_LINKS {
            words.splice(MOST_LINKS / 2..words.len() - 1, ["others".into()]);
        }
        words
    }

    fn sample(&self, group: &heap::Group) -> String {
        let mut bytes = vec![0; SAMPLE_BYTES.min(group.sizes[0] - 8) as usize];
        self.names.reader.read(group.sample, &mut bytes);
        format!("{:#x}: {}", group.sample, bytes.escape_ascii()).replace("\\x00", "\\0")
    }
}
