//! Tells the heads of lost structures, which are *direct* leaks, from the *indirect* ones that another
//! lost block points to. Of a cycle, the block at which the search enters is the head.

use super::history::Sample;
use super::paths::Paths;
use super::walk::{self, Mark, Walk};
use crate::base::{Address, Extent, KIB};
use crate::heap::{self, Object};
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

    /// # Safety
    /// The world must be stopped and marked, and `unscanned` be its survey's.
    pub unsafe fn classify(
        &mut self,
        walk: &mut Walk,
        sites: &mut Sites,
        paths: &Paths,
        unscanned: &[Extent],
        is_exact: bool,
    ) -> Result<(), Errno> {
        let mut outcome = Ok(());
        if !self.lost.is_empty() && (is_exact || self.is_worth_it()) {
            // SAFETY: the caller's promise.
            outcome = walk
                .begin()
                .map(|()| unsafe { self.search(walk, unscanned) });
            outcome = outcome.and_then(|()| self.publish(walk, sites));
            if outcome.is_ok() && self.lost.iter().any(|it| it.1.weight > 1) {
                self.add_unsampled_heads(walk, sites, paths, unscanned);
            }
        }
        self.lost.release_beyond(64 * KIB);
        outcome
    }

    /// # Safety
    /// As for [`Self::classify`].
    unsafe fn search(&mut self, walk: &mut Walk, unscanned: &[Extent]) {
        // A head is mostly allocated first. But to start from samples would make them all heads.
        self.lost.sort_unstable_by_key(|(_, sample)| sample.site.0);
        let unsampled = self.lost.iter().filter(|(_, sample)| sample.weight == 1);
        // SAFETY: the caller's promise.
        let mut enter = |head| unsafe { mark_from(head, walk, unscanned) };
        unsampled
            .filter_map(|(start, _)| Object::containing(*start))
            .for_each(&mut enter);
        heap::for_each_object(enter);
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

    /// Of a long list, only the first block is direct, and a sample will hardly have it. So a head
    /// counts for the site that its origin was last seen with, if that has shown none of its own.
    fn add_unsampled_heads(
        &mut self,
        walk: &Walk,
        sites: &mut Sites,
        paths: &Paths,
        unscanned: &[Extent],
    ) {
        heap::for_each_object(|object| {
            if object.state.get().is_condemned()
                && !walk.has(object.extent.start, Mark::PointedAt)
                && let Some(site) =
                    walk::origin_of(object, unscanned).and_then(|it| paths.site_of(it))
                && let Some(classified) = self.classified.get_mut(key(site))
                && !core::mem::replace(&mut classified.has_head, true)
            {
                let note = Note::new(topic::DIRECT, b"").about(sites.record(site));
                note.add(object.usable_size() as i64);
            }
        });
    }
}

/// Marks the lost blocks that `head` leads to, which may include earlier heads.
///
/// # Safety
/// As for [`Heads::classify`].
unsafe fn mark_from(head: Object, walk: &mut Walk, unscanned: &[Extent]) {
    if !head.state.get().is_condemned() || !walk.set(head.extent.start, Mark::Seen) {
        return;
    }
    walk.push(head, 0);
    while let Some((object, _)) = walk.pop() {
        // SAFETY: the caller's promise.
        for words in unsafe { walk::contents(object, unscanned) } {
            for &word in words {
                if let Some(target) = walk.target(word)
                    && target.state.get().is_condemned()
                    && target.extent.start != head.extent.start
                {
                    walk.set(target.extent.start, Mark::PointedAt);
                    if walk.set(target.extent.start, Mark::Seen) {
                        walk.push(target, 0);
                    }
                }
            }
        }
    }
}
