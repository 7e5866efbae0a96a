//! Finds what holds the blocks of each site that has a history.
//!
//! A search goes breadth first from the roots that say the most: globals, then thread-local
//! variables, stacks, and other memory. Each tracked block that it meets votes for the path by which
//! it came. It needs only some of the votes, so it stops when it has used its share of the time.

use super::history::{self, Histories, Sample};
use super::mappings::Mappings;
use super::paths::{Path, Paths};
use super::walk::{self, Mark, Walk};
use crate::base::{Address, Extent, KIB, MIB, WORD};
use crate::heap::Object;
use crate::heap::state::Flags;
use crate::os::clock::MILLISECOND;
use crate::os::glibc::Layout;
use crate::os::maps::Backing;
use crate::os::{Errno, Map, PAGE, memory, pages, process};
use crate::profile::ledger;
use crate::profile::sites::{SiteId, Sites};
use crate::roots::Roots;
use crate::unwind::Module;
use cgc_abi::ledger::holder;

/// Work is counted in steps of about a nanosecond, so that a busy machine finds as much.
const STEPS_OF_OBJECT: i64 = 60;
const STEPS_OF_CALL: i64 = 1000;
/// For each kind of root, reading it and following it may each take one part in so many of the active
/// time since the last search, within these bounds.
const SHARE: u64 = 60;
const LEAST_STEPS: u64 = 3 * MILLISECOND;
const MOST_STEPS: u64 = 100 * MILLISECOND;
/// A search that was cut short and left much unexplained doubles the next one, up to this factor.
const MOST_EFFORT: u64 = 16;
/// After so many roots, those of one page count as one; and then no more are read.
const DISTINCT_ROOTS: usize = 16 * 1024;
const MOST_ROOTS: usize = 128 * 1024;
/// A block votes with its bytes, times this if it is not from the start of the run.
const LATE_WEIGHT: u64 = 256;
/// Stands in a key of `votes` for the path that leads.
const LEADER: usize = Path::MAX as usize;

pub struct Holders {
    pub paths: Paths,
    /// By site and path.
    votes: Map<Votes>,
    /// In active time.
    searched_at: u64,
    effort: u64,
}

#[derive(Clone, Copy, Default)]
struct Votes {
    weight: u64,
    // Only for the leader: its path, all the site's blocks that voted, and what those stand for.
    path: Path,
    blocks: u32,
    bytes: i64,
}

impl Votes {
    /// A stray copy of a pointer leads to a block or two, and does not hold the rest.
    fn speak_for(&self, site_bytes: i64) -> bool {
        self.blocks > 2 || self.bytes >= site_bytes / 8
    }
}

#[derive(Clone, Copy)]
enum Root {
    Global(Module),
    /// With the thread's control block.
    Local(Address),
    Stack {
        is_main: bool,
    },
    Register,
    Mapping,
}

struct Search<'a, F> {
    holders: &'a mut Holders,
    walk: &'a mut Walk,
    histories: &'a Histories,
    sites: &'a mut Sites,
    mappings: &'a Mappings,
    roots: &'a Roots<'a>,
    sample_at: F,
    allowance: i64,
    steps_left: i64,
    is_cut_short: bool,
    root_count: usize,
    latest_root: Option<(Address, Path)>,
}

impl Holders {
    pub const fn new() -> Self {
        Self {
            paths: Paths::new(),
            votes: Map::new(),
            searched_at: 0,
            effort: 1,
        }
    }

    pub fn start(&mut self) {
        (self.searched_at, self.effort) = (0, 1);
    }

    /// A site for which too little is found keeps the holder that it had.
    /// The heap must have been marked from `roots`.
    pub fn find(
        &mut self,
        walk: &mut Walk,
        histories: &Histories,
        sites: &mut Sites,
        mappings: &Mappings,
        roots: &Roots,
        sample_at: impl FnMut(Address) -> Option<Sample>,
    ) -> Result<(), Errno> {
        let now = histories.time.active;
        let since = now - core::mem::replace(&mut self.searched_at, now);
        let allowance = ((since / SHARE).clamp(LEAST_STEPS, MOST_STEPS) * self.effort) as i64;
        walk.begin()?;
        self.paths.clear();
        self.votes.clear();
        let mut search = Search {
            holders: self,
            walk,
            histories,
            sites,
            mappings,
            roots,
            sample_at,
            allowance,
            steps_left: allowance,
            is_cut_short: false,
            root_count: 0,
            latest_root: None,
        };
        search.run()?;
        let is_cut_short = search.is_cut_short;
        for (key, votes) in self.votes.iter().filter(|it| it.0 & LEADER == LEADER) {
            let site = SiteId((key >> 32) as u32 - 1);
            if let Some(place) = histories.place_for_holder(site)
                && (votes.speak_for(histories.held_bytes(site))
                    || ledger::get(place) == 0 && self.paths.has_links(votes.path))
                && history::has_room()
                && let Some(record) = self.paths.publish(votes.path, sites)
            {
                ledger::set(place, record as u64);
            }
        }
        self.effort = match is_cut_short && histories.lacks_holders() {
            true => MOST_EFFORT.min(2 * self.effort),
            false => 1,
        };
        Ok(())
    }

    fn vote(&mut self, sample: Sample, path: Path, weight: u64) -> Result<(), Errno> {
        let key = (sample.site.0 as usize + 1) << 32;
        let votes = self.votes.entry(key | path as usize)?;
        votes.weight += weight;
        let weight = votes.weight;
        let leader = self.votes.entry(key | LEADER)?;
        (leader.blocks, leader.bytes) = (leader.blocks + 1, leader.bytes + sample.bytes);
        if weight > leader.weight {
            (leader.path, leader.weight) = (path, weight);
        }
        Ok(())
    }
}

/// A search is made only by [`Holders::find`], whose promise holds throughout.
impl<F: FnMut(Address) -> Option<Sample>> Search<'_, F> {
    fn run(&mut self) -> Result<(), Errno> {
        let roots = self.roots;
        let writable = || {
            let mappings = roots.mappings.iter();
            // Reading a hole of a file in memory would fill it.
            let plain = mappings.filter(|it| match it.backing {
                Backing::MemoryFile => it.extent.len() <= 16 * MIB || pages::tells_residency(it),
                backing => matches!(backing, Backing::Anonymous | Backing::File),
            });
            plain
                .filter(|it| !it.shared && it.allows(libc::PROT_READ | libc::PROT_WRITE))
                .map(|it| it.extent)
        };
        for extent in writable() {
            if let Some(module) = Module::containing(extent.start.0) {
                let outside = extent.pieces(PAGE).find(|it| !module.contains(it.start.0));
                let end = outside.map_or(extent.end, |it| it.start);
                self.read(Extent::between(extent.start, end), Root::Global(module))?;
            }
        }
        self.follow()?;

        self.for_each_thread(|search, glibc, block| {
            search.read(glibc.locals_of(block), Root::Local(block))
        })?;
        self.follow()?;

        let main_stack = writable().find(|it| it.contains(process::main_stack_base()));
        self.read(
            main_stack.unwrap_or(Extent::EMPTY),
            Root::Stack { is_main: true },
        )?;
        let other = Root::Stack { is_main: false };
        self.for_each_thread(|search, glibc, block| {
            search.read(glibc.stack_of(block).unwrap_or(Extent::EMPTY), other)
        })?;
        roots
            .registers()
            .try_for_each(|saved| self.copy(saved, Root::Register))?;
        self.follow()?;

        writable().try_for_each(|extent| self.read(extent, Root::Mapping))?;
        self.follow()
    }

    fn for_each_thread(
        &mut self,
        visit: impl Fn(&mut Self, &Layout, Address) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let mut outcome = Ok(());
        if let Some(glibc) = Layout::find() {
            let _ = glibc.for_each_thread(|thread| {
                if self.steps_left > 0 {
                    self.steps_left -= 4 * STEPS_OF_CALL;
                    outcome = outcome.and_then(|()| visit(self, &glibc, thread.block));
                }
            });
        }
        outcome
    }

    /// Reads the part of `extent` that is resident and was a root of the marking.
    fn read(&mut self, extent: Extent, root: Root) -> Result<(), Errno> {
        const PIECE: usize = 4096 * PAGE;
        let mut outcome = Ok(());
        for piece in extent
            .without(self.roots.skipped)
            .flat_map(|it| it.pieces(PIECE))
        {
            if self.steps_left <= 0 {
                break;
            }
            self.steps_left -= STEPS_OF_CALL + (piece.len() / PAGE) as i64;
            let mut copy = |run: Extent| {
                outcome = outcome.and_then(|()| self.copy(run.intersect(piece), root));
            };
            let is_known = pages::for_each_resident_run(piece.widen_to(PAGE), &mut copy).is_ok();
            if !is_known && !matches!(root, Root::Mapping) {
                copy(piece);
            }
        }
        outcome
    }

    /// The kernel copies, so that nothing can fault.
    fn copy(&mut self, extent: Extent, root: Root) -> Result<(), Errno> {
        let mut buffer = [0; 16 * KIB];
        for piece in extent.shrink_to(WORD).pieces(buffer.len()) {
            if self.steps_left <= 0 || self.root_count >= MOST_ROOTS {
                break;
            }
            let copied = memory::copy(piece.start, &mut buffer[..piece.len()]).unwrap_or(0);
            self.steps_left -= STEPS_OF_CALL + (copied / WORD) as i64;
            for (index, &word) in buffer[..copied].as_chunks().0.iter().enumerate() {
                if let Some(object) = self.unseen(usize::from_ne_bytes(word)) {
                    let path = self.path_from(piece.start + index * WORD, root)?;
                    self.meet(object, path)?;
                }
            }
        }
        Ok(())
    }

    fn path_from(&mut self, place: Address, root: Root) -> Result<Path, Errno> {
        let (kind, word) = match root {
            Root::Global(module) => (holder::GLOBAL, self.sites.frame_in(&module, place.0)?),
            Root::Local(block) if place < block => {
                let program = Module::containing(process::auxiliary_value(libc::AT_ENTRY));
                let frame = program.map(|it| self.sites.frame_in(&it, it.bias() + (block - place)));
                (holder::THREAD_LOCAL, frame.unwrap_or(Ok(0))?)
            }
            Root::Local(_) => (holder::THREAD_RECORD, 0),
            Root::Stack { is_main } => (holder::STACK, is_main.into()),
            Root::Register => (holder::REGISTER, 0),
            Root::Mapping => {
                let site = self.mappings.site_at(place).filter(|_| history::has_room());
                (
                    holder::MAPPING,
                    site.map_or(0, |it| self.sites.record(it)) as u64,
                )
            }
        };
        let is_near = |earlier: Address| earlier.align_down(PAGE) == place.align_down(PAGE);
        let path = match self.latest_root {
            Some((earlier, path)) if self.root_count >= DISTINCT_ROOTS && is_near(earlier) => path,
            Some((_, path)) if self.holders.paths.is_root(path, kind, word) => path,
            _ => {
                self.root_count += 1;
                self.holders.paths.root(kind, word)?
            }
        };
        self.latest_root = Some((place, path));
        Ok(path)
    }

    /// Follows the roots that were read, and makes ready for the next kind.
    fn follow(&mut self) -> Result<(), Errno> {
        self.is_cut_short |= self.steps_left <= 0;
        self.steps_left = self.allowance;
        while self.steps_left > 0
            && let Some((object, path)) = self.walk.pop()
        {
            for words in walk::contents(object, self.roots.heap) {
                // One vast table must leave time for what is in it.
                let mut steps_left = self.steps_left.min(self.allowance / 4);
                for &word in words {
                    let before = self.steps_left;
                    self.steps_left -= 1;
                    if let Some(target) = self.unseen(word) {
                        self.meet(target, path)?;
                    }
                    steps_left -= before - self.steps_left;
                    if steps_left <= 0 {
                        break;
                    }
                }
            }
        }
        self.is_cut_short |= self.steps_left <= 0;
        self.walk.drop_waiting();
        (self.steps_left, self.latest_root) = (self.allowance, None);
        Ok(())
    }

    /// The live object that `word` points into, the first time.
    #[inline(always)]
    fn unseen(&mut self, word: usize) -> Option<Object> {
        let object = self.walk.target(word)?;
        self.steps_left -= STEPS_OF_OBJECT / 8;
        let is_live = object.state.get().is_allocated();
        (is_live && self.walk.set(object.extent.start, Mark::Seen)).then_some(object)
    }

    fn meet(&mut self, object: Object, path: Path) -> Result<(), Errno> {
        self.steps_left -= STEPS_OF_OBJECT;
        let is_tracked = object.flags().has(Flags::TRACKED);
        let sample = is_tracked
            .then(|| (self.sample_at)(object.extent.start))
            .flatten();
        if let Some(sample) = sample
            && self.histories.place_for_holder(sample.site).is_some()
        {
            // The blocks that a site made at start-up may be held by something else.
            let is_late = sample.born >= self.histories.now() / 8;
            let weight = sample.bytes as u64 * if is_late { LATE_WEIGHT } else { 1 };
            self.holders.vote(sample, path, weight)?;
        }
        let site = sample.map(|it| it.site);
        let path = match walk::origin_of(object, self.roots.heap) {
            Some(origin) => self.holders.paths.extend(path, origin, site)?,
            None => path,
        };
        self.walk.push(object, path);
        Ok(())
    }
}
