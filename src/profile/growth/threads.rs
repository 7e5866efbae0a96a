//! The stacks of threads, by where they were created. glibc lists a thread until it is joined, or
//! has ended detached, so only creation needs a wrapper.

use super::history::{Histories, Sample};
use super::mappings::resident_bytes;
use crate::base::{Address, Extent, KIB, Stopped};
use crate::os::Map;
use crate::os::glibc::Layout;
use crate::profile::sites::{SiteId, Sites};
use cgc_abi::ledger::Quantity;

/// So many threads, and then eight times as many as were last measured, call for a marking.
const LEAST_SURGE: usize = 64;
/// As a thread ends, glibc gives back all of its stack but less than this at the top.
const KEPT_OF_STACK: usize = 64 * KIB;

#[derive(Clone, Copy, Default)]
struct Thread {
    /// The resident part of its stack.
    sample: Sample,
    has_ended: bool,
    is_listed: bool,
}

impl Thread {
    fn quantity(&self) -> Quantity {
        match self.has_ended {
            true => Quantity::Unjoined,
            false => Quantity::Running,
        }
    }

    fn forget(&self, histories: &mut Histories, sites: &mut Sites) {
        histories.count(sites, self.sample, self.quantity(), histories.now(), -1);
    }
}

pub struct Threads {
    /// By control block.
    all: Map<Thread>,
    measured: usize,
}

impl Threads {
    pub const fn new() -> Self {
        Self {
            all: Map::new(),
            measured: 0,
        }
    }

    pub fn clear(&mut self) {
        self.all.clear();
        self.measured = 0;
    }

    pub fn have_surged(&self) -> bool {
        self.all.len() > LEAST_SURGE.max(8 * self.measured)
    }

    pub fn add(
        &mut self,
        histories: &mut Histories,
        sites: &mut Sites,
        block: Address,
        site: SiteId,
    ) {
        if let Some(earlier) = self.all.remove(block.0) {
            earlier.forget(histories, sites);
        }
        if let Ok(thread) = self.all.entry(block.0) {
            (thread.sample.site, thread.sample.born) = (site, histories.now());
        }
    }

    /// A stack counts from the thread's creation on.
    pub fn measure(&mut self, _: &Stopped, histories: &mut Histories, sites: &mut Sites) {
        let Some(glibc) = Layout::find().filter(|_| !self.all.is_empty()) else {
            self.measured = self.all.len();
            return;
        };
        let _ = glibc.for_each_thread(|listed| {
            let Some(thread) = self.all.get_mut(listed.block.0) else {
                return;
            };
            thread.is_listed = true;
            if !thread.has_ended
                && let Some(stack) = glibc.stack_of(listed.block)
            {
                let born = thread.sample.born;
                histories.count(sites, thread.sample, thread.quantity(), born, -1);
                thread.has_ended = listed.id <= 0;
                let low = match thread.has_ended {
                    true => stack.start.max(stack.end - KEPT_OF_STACK),
                    false => stack.start,
                };
                let used = Extent::between(low, glibc.locals_of(listed.block).end);
                thread.sample.bytes = resident_bytes(used) as i64;
                histories.count(sites, thread.sample, thread.quantity(), born, 1);
            }
        });
        self.all.retain(|_, thread| {
            if !thread.is_listed {
                thread.forget(histories, sites);
            }
            thread.is_listed
        });
        for (_, thread) in self.all.iter_mut() {
            thread.is_listed = false;
        }
        self.measured = self.all.len();
    }
}
