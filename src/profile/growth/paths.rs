//! Paths from roots to objects, kept as a tree of *kinds* of object, so that a list of millions is
//! one node. The kind is the origin, which every object has, tracked or not.

use crate::base::hash::mix;
use crate::heap::origin::Origin;
use crate::os::{Errno, Map, Table};
use crate::profile::ledger;
use crate::profile::sites::{SiteId, Sites, Stack};
use cgc_abi::ledger::{holder, record};

/// Beyond this, objects are taken to be held as their holders are.
const MOST_NODES: usize = 1 << 17;

pub type Path = u32;

#[derive(Clone, Copy)]
enum Step {
    /// A kind from [`holder`], and its word.
    Root(u64, u64),
    Link {
        from: Path,
        origin: Origin,
        /// Of a tracked object that was met here.
        site: Option<SiteId>,
        flags: u64,
    },
}

pub struct Paths {
    nodes: Table<Step>,
    /// Where an origin leads from a path.
    edges: Map<Path>,
    /// For each origin, the latest site that was seen to have it.
    sites: Table<Option<SiteId>>,
}

impl Paths {
    pub const fn new() -> Self {
        Self {
            nodes: Table::new(),
            edges: Map::new(),
            sites: Table::new(),
        }
    }

    #[inline]
    pub fn note_origin(&mut self, origin: Origin, site: SiteId) {
        if !self.sites.is_empty() || self.sites.resize(Origin::COUNT, None).is_ok() {
            self.sites[origin.index()] = Some(site);
        }
    }

    pub fn site_of(&self, origin: Origin) -> Option<SiteId> {
        *self.sites.get(origin.index())?
    }

    pub fn clear(&mut self) {
        self.nodes.clear();
        self.edges.clear();
    }

    fn add(&mut self, step: Step) -> Result<Path, Errno> {
        self.nodes.push(step).map(|()| self.nodes.len() as Path - 1)
    }

    pub fn root(&mut self, kind: u64, word: u64) -> Result<Path, Errno> {
        self.add(Step::Root(kind, word))
    }

    pub fn is_root(&self, path: Path, kind: u64, word: u64) -> bool {
        matches!(self.nodes[path as usize], Step::Root(a, b) if (a, b) == (kind, word))
    }

    pub fn has_links(&self, path: Path) -> bool {
        matches!(self.nodes[path as usize], Step::Link { .. })
    }

    /// From the end of `path` back to its root.
    fn back(&self, path: Path) -> impl Iterator<Item = Path> {
        core::iter::successors(Some(path), |&at| match self.nodes[at as usize] {
            Step::Link { from, .. } => Some(from),
            Step::Root(..) => None,
        })
    }

    /// The path to an object of `origin` that is reached from the end of `path`.
    #[inline]
    pub fn extend(
        &mut self,
        path: Path,
        origin: Origin,
        tracked: Option<SiteId>,
    ) -> Result<Path, Errno> {
        let key = (path as usize + 1) * Origin::COUNT + origin.index();
        let next = match self.edges.get_mut(key).copied() {
            Some(next) => next,
            None if self.edges.len() >= MOST_NODES => return Ok(path),
            None => {
                let next = self.fold_or_add(path, origin)?;
                *self.edges.entry(key)? = next;
                next
            }
        };
        if let Step::Link { site, .. } = &mut self.nodes[next as usize] {
            *site = site.or(tracked);
        }
        Ok(next)
    }

    fn fold_or_add(&mut self, path: Path, wanted: Origin) -> Result<Path, Errno> {
        let is_same = |at: &Path| matches!(self.nodes[*at as usize], Step::Link { origin, .. } if origin == wanted);
        let same = self.back(path).find(is_same);
        if let Some(same) = same {
            if let Step::Link { flags, .. } = &mut self.nodes[same as usize] {
                *flags |= holder::REPEATS;
            }
            return Ok(same);
        }
        // A path that is too long keeps its first links and its last.
        let is_full = self.back(path).count() > holder::MOST_LINKS;
        let from = self.back(path).nth(is_full.into()).unwrap_or(path);
        self.add(Step::Link {
            from,
            origin: wanted,
            site: None,
            flags: if is_full { holder::FOLLOWS_GAP } else { 0 },
        })
    }

    /// Puts the path in the ledger, unless it is there, and returns its record.
    pub fn publish(&self, path: Path, sites: &mut Sites) -> Option<usize> {
        let mut words = [0; holder::MOST_LINKS + 2];
        let body = words.get_mut(..self.back(path).count() + 1)?;
        let mut backwards = body.iter_mut().rev();
        for at in self.back(path) {
            match self.nodes[at as usize] {
                Step::Root(kind, word) => (*backwards.next()?, *backwards.next()?) = (word, kind),
                Step::Link {
                    origin,
                    site,
                    flags,
                    ..
                } => {
                    let site = site
                        .or_else(|| self.site_of(origin))
                        .or_else(|| sites.intern(&Stack::of_call(origin.first_call()?)).ok());
                    *backwards.next()? = flags | site.map_or(0, |it| sites.record(it)) as u64;
                }
            }
        }
        let key = body.iter().copied().fold(0, mix);
        ledger::find_or_insert(record::HOLDER, key, body.iter().copied())
    }
}
