//! Tells the heads of lost structures, which are *direct* leaks, from the *indirect* ones that another
//! lost block points to. Of a cycle, the block at which the search enters is the head.

use super::history::{Sample, has_room};
use super::paths::Paths;
use super::walk::{self, Mark, Walk};
use crate::base::text::Text;
use crate::base::{Address, KIB};
use crate::heap::Object;
use crate::mark::Condemned;
use crate::os::{Errno, Map, Table};
use crate::profile::ledger::Note;
use crate::profile::sites::{SiteId, Sites};
use cgc_abi::ledger::topic;

/// It takes reading all garbage, so when sampling it is done only while sites of which fewer than
/// so many blocks have been classified...
const ENOUGH_BLOCKS: u32 = 32;
/// ...make up one part in so many of what was newly lost.
const SHARE: i64 = 8;

pub struct Heads {
    /// The tracked blocks that this marking has found lost.
    lost: Table<(Address, Sample)>,
    /// By site, counted from one.
    classified: Map<Classified>,
    /// For each of `lost`, and each head that leads to one: the head from which it was reached, or 0.
    reached_from: Map<usize>,
}

#[derive(Clone, Copy, Default)]
struct Classified {
    blocks: u32,
    has_head: bool,
}

fn key(site: SiteId) -> usize {
    site.0 as usize + 1
}

impl Heads {
    pub const fn new() -> Self {
        Self {
            lost: Table::new(),
            classified: Map::new(),
            reached_from: Map::new(),
        }
    }

    pub fn add(&mut self, start: Address, sample: Sample) {
        let _ = self.lost.push((start, sample));
    }

    fn is_worth_it(&mut self) -> bool {
        let (mut all, mut unknown) = (0, 0);
        for (_, sample) in self.lost.iter() {
            let known = self.classified.get_mut(key(sample.site));
            all += sample.bytes;
            unknown += sample.bytes * i64::from(known.is_none_or(|it| it.blocks < ENOUGH_BLOCKS));
        }
        unknown * SHARE >= all
    }

    pub fn classify(
        &mut self,
        walk: &mut Walk,
        sites: &mut Sites,
        paths: &Paths,
        garbage: &Condemned,
        is_exact: bool,
        site_of: impl FnMut(Address) -> Option<SiteId>,
    ) -> Result<(), Errno> {
        let mut outcome = Ok(());
        if !self.lost.is_empty() && (is_exact || self.is_worth_it()) {
            outcome = walk.begin().map(|()| self.search(walk, garbage));
            outcome = outcome.and_then(|()| self.publish(walk, sites));
            self.publish_heads(sites, site_of);
            if outcome.is_ok() && self.lost.iter().any(|it| it.1.weight > 1) {
                self.add_unsampled_heads(walk, sites, paths, garbage);
            }
        }
        self.lost.release_beyond(64 * KIB);
        outcome
    }

    fn search(&mut self, walk: &mut Walk, garbage: &Condemned) {
        // A head is mostly allocated first. But to start from samples would make them all heads.
        self.lost.sort_unstable_by_key(|(_, sample)| sample.site.0);
        for (start, _) in self.lost.iter() {
            let _ = self.reached_from.entry(start.0);
        }
        let unsampled = self.lost.iter().filter(|(_, sample)| sample.weight == 1);
        let mut enter = |head| mark_from(head, walk, &mut self.reached_from, garbage);
        unsampled
            .filter_map(|(start, _)| Object::containing(*start))
            .for_each(&mut enter);
        garbage.for_each(enter);
    }

    fn publish(&mut self, walk: &Walk, sites: &mut Sites) -> Result<(), Errno> {
        for blocks in self.lost.chunk_by(|a, b| a.1.site == b.1.site) {
            let sample = &blocks[0].1;
            let classified = self.classified.entry(key(sample.site))?;
            classified.blocks = classified.blocks.saturating_add(blocks.len() as u32);
            for (topic, is_indirect) in [(topic::DIRECT, false), (topic::INDIRECT, true)] {
                let is_meant = |it: &&(Address, _)| walk.has(it.0, Mark::PointedAt) == is_indirect;
                let bytes = blocks.iter().filter(is_meant).map(|it| it.1.bytes).sum();
                if bytes > 0 {
                    classified.has_head |= !is_indirect;
                    Note::new(topic, b"")
                        .about(sites.record(sample.site))
                        .add(bytes);
                }
            }
        }
        Ok(())
    }

    /// Tells the ledger which site heads the structure that each indirect block is in.
    fn publish_heads(
        &mut self,
        sites: &mut Sites,
        mut site_of: impl FnMut(Address) -> Option<SiteId>,
    ) {
        let mut reached_from = core::mem::take(&mut self.reached_from);
        for (start, sample) in self.lost.iter().take_while(|_| has_room()) {
            let head = last_head(&mut reached_from, start.0);
            if let Some(site) = (head != start.0).then(|| site_of(Address(head))).flatten() {
                let text = Text::<24>::format(format_args!("{}", sites.record(site)));
                let note = Note::new(topic::HELD_BY, text.as_bytes());
                note.about(sites.record(sample.site)).add(sample.bytes);
            }
        }
    }

    /// Of a long list, only the first block is direct, and a sample will hardly have it. So a head
    /// counts for the site that its origin was last seen with, if that has shown none of its own.
    fn add_unsampled_heads(
        &mut self,
        walk: &Walk,
        sites: &mut Sites,
        paths: &Paths,
        garbage: &Condemned,
    ) {
        garbage.for_each(|object| {
            if !walk.has(object.extent.start, Mark::PointedAt)
                && let Some(site) =
                    walk::origin_of(object, garbage.heap).and_then(|it| paths.site_of(it))
                && let Some(classified) = self.classified.get_mut(key(site))
                && !core::mem::replace(&mut classified.has_head, true)
            {
                let note = Note::new(topic::DIRECT, b"").about(sites.record(site));
                note.add(object.usable_size() as i64);
            }
        });
    }
}

/// A block is only ever reached from a later head, so there is no cycle. Shortens the way that it
/// takes, since each block of a list may have been a head in its turn.
fn last_head(reached_from: &mut Map<usize>, mut start: usize) -> usize {
    let mut head = start;
    while let Some(&mut later @ 1..) = reached_from.get_mut(head) {
        head = later;
    }
    while let Some(later @ 1..) = reached_from.get_mut(start) {
        start = core::mem::replace(later, head);
    }
    head
}

/// Marks the lost blocks that `head` leads to, which may include earlier heads.
fn mark_from(head: Object, walk: &mut Walk, reached_from: &mut Map<usize>, garbage: &Condemned) {
    if !garbage.contains(head) || !walk.set(head.extent.start, Mark::Seen) {
        return;
    }
    walk.push(head, 0);
    while let Some((object, _)) = walk.pop() {
        for words in walk::contents(object, garbage.heap) {
            for &word in words {
                if let Some(target) = walk.target(word)
                    && garbage.contains(target)
                    && target.extent.start != head.extent.start
                {
                    if walk.set(target.extent.start, Mark::PointedAt)
                        && let Some(from) = reached_from.get_mut(target.extent.start.0)
                    {
                        *from = head.extent.start.0;
                        let _ = reached_from.entry(head.extent.start.0);
                    }
                    if walk.set(target.extent.start, Mark::Seen) {
                        walk.push(target, 0);
                    }
                }
            }
        }
    }
}
