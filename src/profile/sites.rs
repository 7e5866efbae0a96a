//! The distinct allocation stacks of this process. A stack is put in terms of files when it is
//! first seen, while its libraries are still loaded, and goes into the ledger only if it leaks
//! or holds much.

use super::ledger::Note;
use super::{callers, ledger, modules};
use crate::base::Address;
use crate::base::hash::mix;
use crate::os::{Errno, Map, Table};
use crate::unwind::Module;
use cgc_abi::ledger::{FRAME_ADDRESS_BITS, STACK_DEPTH, counters, header, record, topic};

/// How many of the nearest callers stand for the code that allocates, whatever led there.
const NEAR_CALLS: usize = 4;

/// The calls that led to an allocation, innermost first.
pub struct Stack {
    calls: [usize; STACK_DEPTH],
    depth: usize,
    key: u64,
}

impl Stack {
    pub const EMPTY: Self = Self {
        calls: [0; STACK_DEPTH],
        depth: 0,
        key: 0,
    };

    /// For a block of which only the nearest call is known.
    pub fn of_call(return_address: Address) -> Self {
        let mut stack = Self::EMPTY;
        (stack.calls[0], stack.depth) = (return_address.0 - 1, 1);
        stack.key = mix(0, return_address.0 as u64);
        stack
    }

    /// Makes it another site than a block's with the same calls. A wrapper may jump to either
    /// `malloc` or `mmap`, and a site has one history.
    pub fn note_outside_heap(&mut self) {
        self.key = mix(self.key, 1);
    }

    #[inline(always)]
    pub fn capture(&mut self) {
        callers::for_each(STACK_DEPTH, |caller| {
            self.calls[self.depth % STACK_DEPTH] = caller.address;
            self.depth += 1;
            self.key = self
                .key
                .rotate_left(7)
                .wrapping_mul(5)
                .wrapping_add(caller.key);
            true
        });
    }
}

#[derive(Clone, Copy)]
struct Site {
    first_frame: usize,
    depth: u8,
    has_freed: bool,
    has_hidden: bool,
    is_unspared: bool,
    allocations: u32,
    /// Where its counters are in the ledger, or 0.
    counters: u32,
}

/// Sites are numbered in the order in which they were first seen.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SiteId(pub u32);

impl Site {
    fn note(&self, topic: u64) {
        let at = self.counters as usize - record::BODY;
        Note::new(topic, b"").about(at).add(1);
    }
}

pub struct Sites {
    by_key: Map<SiteId>,
    sites: Table<Site>,
    frames: Table<u64>,
    /// How often each run of [`NEAR_CALLS`] has allocated.
    near_allocations: Map<u32>,
    /// The ledger's record for each module, by identity.
    modules: Map<usize>,
    buffer: Table<u8>,
}

impl Sites {
    pub const fn new() -> Self {
        Self {
            by_key: Map::new(),
            sites: Table::new(),
            frames: Table::new(),
            near_allocations: Map::new(),
            modules: Map::new(),
            buffer: Table::new(),
        }
    }

    /// The modules of `stack` must stay loaded meanwhile.
    #[inline]
    pub fn intern(&mut self, stack: &Stack) -> Result<SiteId, Errno> {
        let key = stack.key as usize | 1 << 63;
        self.by_key
            .get_mut(key)
            .copied()
            .map_or_else(|| self.add(key, stack), Ok)
    }

    #[cold]
    fn add(&mut self, key: usize, stack: &Stack) -> Result<SiteId, Errno> {
        let first_frame = self.frames.len();
        for &call in &stack.calls[..stack.depth] {
            let frame =
                Module::containing(call).map_or(Ok(0), |module| self.frame_in(&module, call))?;
            self.frames.push(frame)?;
        }
        let id = SiteId(self.sites.len().try_into().or(Err(Errno::NO_MEMORY))?);
        self.sites.push(Site {
            first_frame,
            depth: stack.depth as u8,
            has_freed: false,
            has_hidden: false,
            is_unspared: false,
            allocations: 0,
            counters: 0,
        })?;
        *self.by_key.entry(key)? = id;
        Ok(id)
    }

    pub fn frame_in(&mut self, module: &Module, call: usize) -> Result<u64, Errno> {
        let address = call.wrapping_sub(module.bias()) & ((1 << FRAME_ADDRESS_BITS) - 1);
        Ok((self.module(module)? << FRAME_ADDRESS_BITS | address) as u64)
    }

    pub fn module(&mut self, module: &Module) -> Result<usize, Errno> {
        let record = self.modules.entry(modules::identity(module) as usize | 1)?;
        if *record == 0 {
            *record = modules::publish(module, &mut self.buffer).unwrap_or(0);
        }
        Ok(*record)
    }

    /// True only the first time that it is asked about a site.
    pub fn is_first_free(&mut self, id: SiteId) -> bool {
        !core::mem::replace(&mut self.sites[id.0 as usize].has_freed, true)
    }

    /// Counts an allocation. Tells whether it is the first, second, fourth and so on from its whole
    /// stack, and from its nearest callers.
    pub fn count_allocation(&mut self, id: SiteId, stack: &Stack) -> (bool, bool) {
        let next = |count: &mut u32| {
            *count = count.wrapping_add(1);
            count.is_power_of_two()
        };
        let near = stack.calls[..NEAR_CALLS].iter();
        let near = near.fold(0, |hash, &call| mix(hash, call as u64)) as usize | 1;
        (
            next(&mut self.sites[id.0 as usize].allocations),
            self.near_allocations.entry(near).is_ok_and(next),
        )
    }

    /// Counts a hidden block, and with a `topic` how it was found out.
    pub fn count_hidden(&mut self, id: SiteId, topic: Option<u64>, blocks: i64, bytes: i64) {
        self.count(id, counters::HIDDEN, blocks, bytes);
        let site = &mut self.sites[id.0 as usize];
        topic.inspect(|&topic| site.note(topic));
        if !core::mem::replace(&mut site.has_hidden, true) && site.is_unspared {
            site.note(topic::UNSPARED);
        }
    }

    pub fn is_unspared(&self, id: SiteId) -> bool {
        self.sites[id.0 as usize].is_unspared
    }

    /// Called once for a site, when sparing would not have kept a block that it lost.
    pub fn note_unspared(&mut self, id: SiteId) {
        let site = &mut self.sites[id.0 as usize];
        site.is_unspared = true;
        if site.has_hidden {
            site.note(topic::UNSPARED);
        }
    }

    /// Adds to one of the site's tallies in the ledger.
    pub fn count(&mut self, id: SiteId, tally: usize, blocks: i64, bytes: i64) {
        let counters = self.record(id) + record::BODY;
        ledger::add(counters + tally, blocks);
        ledger::add(counters + tally + 1, bytes);
    }

    /// Puts the site in the ledger, unless it is there.
    pub fn record(&mut self, id: SiteId) -> usize {
        let site = &mut self.sites[id.0 as usize];
        if site.counters == 0 {
            let frames = self.frames[site.first_frame..][..site.depth.into()]
                .iter()
                .copied();
            let key = frames.clone().fold(0, mix);
            let body = [0; counters::WORDS].into_iter().chain(frames);
            let found = ledger::find_or_insert(record::SITE, key, body);
            site.counters = found.map_or(header::OVERFLOW, |at| at + record::BODY) as u32;
        }
        site.counters as usize - record::BODY
    }
}
