//! What `cgc leaks` needs to account for all growth: how much each site has held over time
//! (`history`), memory outside the heap (`mappings`, `threads`), what holds the reachable blocks
//! (`holders`) and which lost ones head a structure (`heads`). The command decides what is growth.

mod active_time;
mod heads;
mod history;
mod holders;
mod mappings;
mod paths;
mod threads;
mod walk;

pub use active_time::Moment;
pub use history::Sample;
pub use mappings::PageSource;

use super::sites::{SiteId, Sites};
use crate::base::{Address, Extent};
use crate::heap::Object;
use crate::mark::Condemned;
use crate::os::clock;
use crate::roots::Roots;
use cgc_abi::ledger::Quantity;
use heads::Heads;
use history::Histories;
use holders::Holders;
use mappings::Mappings;
use threads::Threads;
use walk::Walk;

pub struct Growth {
    histories: Histories,
    mappings: Mappings,
    threads: Threads,
    holders: Holders,
    heads: Heads,
    walk: Walk,
    /// No marking has followed the latest request for one.
    has_asked: bool,
}

impl Growth {
    pub const fn new() -> Self {
        Self {
            histories: Histories::new(),
            mappings: Mappings::new(),
            threads: Threads::new(),
            holders: Holders::new(),
            heads: Heads::new(),
            walk: Walk::new(),
            has_asked: false,
        }
    }

    /// Starts from nothing, also in a forked child. Until then the clock stands still.
    pub fn start(&mut self) {
        self.histories.start();
        self.mappings.clear();
        self.threads.clear();
        self.holders.start();
        self.has_asked = false;
    }

    pub fn now(&self) -> Moment {
        self.histories.now()
    }

    /// Notes that the program is active at `time`. If that ends a slot, [`Self::turn`] must follow.
    #[inline]
    pub fn is_turning(&mut self, time: u64) -> bool {
        self.histories.is_turning(time)
    }

    #[cold]
    pub fn turn(&mut self, sites: &mut Sites) {
        self.mappings.measure(&mut self.histories, sites);
        self.histories.turn();
    }

    /// Brings all up to date. The time until [`Self::restart_clock`] is not the program's.
    pub fn stop_clock(&mut self, sites: &mut Sites) {
        self.is_turning(clock::now());
        self.turn(sites);
    }

    pub fn restart_clock(&mut self) {
        self.histories.time.skip_to(clock::now());
    }

    /// True once for a surge, since the marking may be impossible.
    #[inline]
    pub fn asks_for_marking(&mut self) -> bool {
        (self.histories.has_surged || self.threads.have_surged())
            && !core::mem::replace(&mut self.has_asked, true)
    }

    pub fn note_live(&mut self, bytes: usize) {
        self.histories.note_live(bytes);
    }

    #[inline]
    pub fn count(
        &mut self,
        sites: &mut Sites,
        sample: Sample,
        quantity: Quantity,
        when: Moment,
        sign: i64,
    ) {
        self.histories.count(sites, sample, quantity, when, sign);
    }

    /// What the site's tracked blocks stand for. Lost ones stay tracked only in a dry run.
    pub fn tracked_bytes(&self, site: SiteId, is_dry_run: bool) -> usize {
        let lost = self.histories.lost_bytes(site) * i64::from(is_dry_run);
        (self.histories.held_bytes(site) + lost).max(0) as usize
    }

    /// The object must be one that the program has just allocated.
    #[inline]
    pub fn note_origin(&mut self, object: Object, site: SiteId) {
        self.holders.paths.note_origin(object.origin(), site);
    }

    /// Nobody knows when a block was lost, so it counts as lost, and not held, from its birth.
    pub fn note_lost(&mut self, sites: &mut Sites, start: Address, sample: Sample) {
        self.count(sites, sample, Quantity::Held, sample.born, -1);
        self.count(sites, sample, Quantity::Lost, sample.born, 1);
        self.heads.add(start, sample);
    }

    pub fn note_pages(
        &mut self,
        sites: &mut Sites,
        old: Extent,
        new: Option<(Extent, SiteId)>,
        source: PageSource,
    ) {
        self.mappings
            .replace(&mut self.histories, sites, old, new, source);
    }

    pub fn note_thread(&mut self, sites: &mut Sites, control_block: Address, site: SiteId) {
        self.threads
            .add(&mut self.histories, sites, control_block, site);
    }

    /// Follows a marking, and changes nothing that the collector reads. `sample_at` finds a
    /// tracked block.
    pub fn explain(
        &mut self,
        sites: &mut Sites,
        roots: &Roots,
        garbage: &Condemned,
        is_exact: bool,
        mut sample_at: impl FnMut(Address) -> Option<Sample>,
    ) {
        self.has_asked = false;
        let Self {
            histories, walk, ..
        } = self;
        self.threads.measure(roots.pause, histories, sites);
        // A search that finds no memory is merely left out.
        let paths = &self.holders.paths;
        let site_of = |head: Address| match sample_at(head) {
            Some(sample) => Some(sample.site),
            None => paths.site_of(walk::origin_of(Object::containing(head)?, roots.heap)?),
        };
        let _ = (self.heads).classify(walk, sites, paths, garbage, is_exact, site_of);
        if histories.take_need_for_holders() {
            let mappings = &self.mappings;
            let _ = (self.holders).find(walk, histories, sites, mappings, roots, sample_at);
        }
        walk.release();
    }
}
