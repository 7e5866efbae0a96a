//! Sparing: keeping the garbage that may not be garbage.
//!
//! Programs hide pointers in more ways than any list could name. But a leak repeats, a hidden
//! pointer is rare, and memory need only stay bounded. So after marking, lost blocks are tallied by
//! origin, and the origins that lose least are kept, whole, within an allowance. What those blocks
//! point to is kept too, with what is left of it.

pub mod hidden;

use crate::base::{Address, KIB, MIB};
use crate::config;
use crate::heap::origin::Origin;
use crate::heap::state::Flags;
use crate::heap::{self, GRANULE, Object};
use crate::mark::Garbage;
use crate::os::{Errno, Table};
use crate::pace::Reason;

/// Room for the hidden blocks of a large toolkit, and no more than a heap may grow by anyway.
const LEAST_ALLOWANCE: usize = 8 * MIB;
/// Larger programs hide more, and this adds little to the growth that they are granted.
const LIVE_SHARE: usize = 4;
/// Under the default allowance an origin need not fill it to count as a leak. It is enough that it
/// has lost so many blocks, or its call has in many sizes...
const MANY_BLOCKS: usize = 16 * 1024;
/// ...and has gone on losing them through so many collections. See [`Repeats`].
const REPEATS: u8 = 4;
/// A collection that finds less new garbage does not count.
const SHORT_STEP: usize = 256 * KIB;
/// One call that leaks in so many sizes computes its size. Any other size of its that grows leaks too.
const MANY_SIZES: u8 = 4;
/// The count lists no more blocks of an origin than this. One that has lost more is seldom spared.
const MOST_LISTED: usize = MANY_BLOCKS;

/// How much an ordinary collection spares, far from any limit.
pub fn usual_allowance(live_bytes: usize) -> usize {
    config::get()
        .spare
        .unwrap_or(LEAST_ALLOWANCE + live_bytes / LIVE_SHARE)
}

/// How much a collection may spare. `room` is what the heap may still take below its limits.
pub fn allowance(reason: Reason, live_bytes: usize, room: usize) -> usize {
    let allowance = usual_allowance(live_bytes).min(room / 2);
    match reason {
        _ if config::get().stress.is_some() && config::get().spare.is_none() => 0,
        Reason::Requested | Reason::OutOfMemory { failures: 3.., .. } => 0,
        Reason::OutOfMemory { failures, .. } => allowance >> (2 * failures),
        _ => allowance,
    }
}

/// What the origins that keep growing must have lost together, to be found out before they fill the `allowance`.
/// That is 6 MiB or an eighth of the live data, which a slow leak is granted in any case.
fn flood(allowance: usize) -> usize {
    (allowance.saturating_sub(LEAST_ALLOWANCE) / 2).max(LEAST_ALLOWANCE / 4 * 3)
}

/// One more than a place in a table, or zero.
type Link = u32;

/// A lost object and the one before it of the same origin, in one word.
#[derive(Clone, Copy)]
struct Entry(usize);

impl Entry {
    const LINK_BITS: u32 = 25;
    const GRANULE_BITS: u32 = usize::BITS - Self::LINK_BITS;

    fn new(object: Address, earlier: Link) -> Self {
        Self((((object - Self::lowest()) / GRANULE) << Self::LINK_BITS) | earlier as usize)
    }

    fn lowest() -> Address {
        heap::boundary() - (GRANULE << (Self::GRANULE_BITS - 1))
    }

    /// The objects from `last` back to the first of their origin.
    fn chain(entries: &[Self], last: Link) -> impl Iterator<Item = Object> {
        let at = |link: usize| entries.get(link.wrapping_sub(1)).copied();
        core::iter::successors(at(last as usize), move |entry| {
            at(entry.0 % (1 << Self::LINK_BITS))
        })
        .filter_map(|entry| {
            Object::containing(Self::lowest() + (entry.0 >> Self::LINK_BITS) * GRANULE)
        })
    }
}

/// How often an origin has been found to have lost more. In the long run, one more collection counts once
/// the whole program has lost another allowance's worth. A structure of hidden blocks that is built in one
/// go sees many collections if they come early, so those count only in a [flood].
#[derive(Clone, Copy)]
struct Repeats {
    long_run: u8,
    /// The garbage that must arise before that goes up again.
    awaited_bytes: usize,
    in_a_row: u8,
}

impl Repeats {
    const NONE: Self = Self {
        long_run: 0,
        awaited_bytes: 0,
        in_a_row: 0,
    };

    /// Adds a collection that has found `new_bytes` of garbage in all, and returns how many count now.
    fn add(&mut self, has_grown: bool, new_bytes: usize, allowance: usize, is_flood: bool) -> u8 {
        self.awaited_bytes = self.awaited_bytes.saturating_sub(new_bytes);
        if !has_grown {
            self.in_a_row = 0;
            return 0;
        }
        self.in_a_row = self.in_a_row.saturating_add(1);
        if self.awaited_bytes == 0 {
            self.long_run = self.long_run.saturating_add(1);
            self.awaited_bytes = allowance.max(LEAST_ALLOWANCE);
        }
        self.long_run.max(if is_flood { self.in_a_row } else { 0 })
    }
}

/// What an origin has lost.
#[derive(Clone, Copy)]
pub struct Tally {
    origin: Origin,
    family: u16,
    /// With those that were spared before.
    bytes: usize,
    blocks: usize,
    bytes_before: usize,
    blocks_before: usize,
    history: Repeats,
    /// Those that count in this collection.
    repeats: u8,
    /// The latest of its entries in `lost`.
    last: Link,
    /// Its blocks once held more than could be kept, so their pointers are no longer followed.
    holds_a_leak: bool,
    leaks: bool,
}

impl Tally {
    fn note_leaking(&mut self, family: &mut Family) {
        (self.last, self.leaks) = (0, true);
        let is_new = !self.origin.is_leaking();
        family.leaking_sizes = family.leaking_sizes.saturating_add(u8::from(is_new));
        self.origin.note_leaking();
    }

    #[inline(always)]
    fn list(&mut self, object: Object, lost: &mut Table<Entry>) -> Result<(), Errno> {
        if lost.len() + 1 < 1 << Entry::LINK_BITS {
            lost.push(Entry::new(object.extent.start, self.last))?;
            self.last = lost.len() as Link;
        }
        Ok(())
    }

    fn repeats_enough(&self, family: Family) -> bool {
        let is_spread = family.repeating_sizes >= 2 * MANY_SIZES;
        let blocks = if is_spread {
            family.repeating_blocks.into()
        } else {
            self.blocks
        };
        self.repeats >= REPEATS && blocks >= MANY_BLOCKS
            || self.repeats >= 2 && family.leaking_sizes >= MANY_SIZES
    }
}

/// The origins that differ only in size.
#[derive(Clone, Copy)]
struct Family {
    leaking_sizes: u8,
    /// Those that this collection found to have repeated enough, and what they have lost.
    repeating_sizes: u8,
    repeating_blocks: u16,
}

pub struct Sparing {
    /// For each origin, its tally.
    places: Table<Link>,
    tallies: Table<Tally>,
    families: Table<Family>,
    /// The objects that were counted, linked by origin.
    lost: Table<Entry>,
}

impl Sparing {
    pub const fn new() -> Self {
        Self {
            places: Table::new(),
            tallies: Table::new(),
            families: Table::new(),
            lost: Table::new(),
        }
    }

    /// Takes up to `allowance` bytes out of the garbage. What the rare origins have lost gains `flags`.
    #[inline(never)]
    pub fn spare(&mut self, garbage: &mut impl Garbage, allowance: usize, flags: Flags) {
        // With no memory for these tables, the program needs the room more.
        if allowance == 0 || garbage.bytes() == 0 || self.count(garbage).is_err() {
            return;
        }
        let own_bytes = self.choose(allowance, garbage);
        if own_bytes == garbage.bytes() {
            return garbage.remove_all(flags);
        }
        self.list_the_rest(garbage);
        for tally in self.tallies.iter() {
            Entry::chain(&self.lost, tally.last).for_each(|object| garbage.remove(object, flags));
        }
        self.spare_held(garbage, allowance - own_bytes);
        // The next count is likely to list as many, unless those have just been found to leak.
        let listed: usize = self
            .tallies
            .iter()
            .filter(|it| it.last != 0)
            .map(|it| it.blocks)
            .sum();
        self.lost
            .release_beyond((2 * listed * size_of::<Entry>()).min(256 * KIB));
    }

    /// All that it has learnt.
    pub fn tallies(&self) -> &[Tally] {
        &self.tallies
    }

    /// Learns what a copy of it has, in another process.
    pub fn take_over(&mut self, tallies: &[Tally]) -> Result<(), Errno> {
        let Some(&first) = tallies.first() else {
            return Ok(());
        };
        self.make_tables()?;
        self.tallies.resize(tallies.len(), first)?;
        self.tallies.copy_from_slice(tallies);
        for (place, tally) in self.tallies.iter_mut().enumerate() {
            self.places[tally.origin.index()] = place as u32 + 1;
            if tally.leaks {
                tally.note_leaking(&mut self.families[usize::from(tally.family)]);
            }
        }
        Ok(())
    }

    fn make_tables(&mut self) -> Result<(), Errno> {
        // SAFETY: these hold integers, and never shrink.
        unsafe {
            self.places.extend_with_zeros(Origin::COUNT)?;
            self.families.extend_with_zeros(Origin::COUNT)
        }
    }

    fn count(&mut self, garbage: &impl Garbage) -> Result<(), Errno> {
        self.make_tables()?;
        self.lost.clear();
        self.tallies
            .iter_mut()
            .for_each(|it| (it.bytes, it.blocks, it.last) = (0, 0, 0));
        let mut outcome = Ok(());
        garbage.for_each_watched(
            #[inline(always)]
            |object, origin| {
                if self.places[origin.index()] == 0 {
                    outcome = outcome.and(self.add_tally(origin, object.family()));
                }
                let place = self.places[origin.index()] as usize;
                if let Some(tally) = self.tallies.get_mut(place.wrapping_sub(1)) {
                    tally.blocks += 1;
                    tally.bytes += object.extent.len();
                    if tally.blocks <= MOST_LISTED {
                        outcome = outcome.and(tally.list(object, &mut self.lost));
                    }
                }
            },
        );
        outcome
    }

    /// Lists anew the chosen origins that have lost many blocks.
    fn list_the_rest(&mut self, garbage: &impl Garbage) {
        let is_cut = |it: &Tally| it.bytes_before > 0 && it.blocks > MOST_LISTED;
        if !self.tallies.iter().any(is_cut) {
            return;
        }
        (self.tallies.iter_mut().filter(|it| is_cut(it))).for_each(|it| it.last = 0);
        garbage.for_each_watched(|object, origin| {
            let place = self.places[origin.index()] as usize;
            if let Some(tally) = self
                .tallies
                .get_mut(place.wrapping_sub(1))
                .filter(|it| is_cut(it))
            {
                // With no memory for that, the program needs the room more.
                let _ = tally.list(object, &mut self.lost);
            }
        });
    }

    #[cold]
    fn add_tally(&mut self, origin: Origin, family: u16) -> Result<(), Errno> {
        self.tallies.push(Tally {
            origin,
            family,
            bytes: 0,
            blocks: 0,
            bytes_before: 0,
            blocks_before: 0,
            history: Repeats::NONE,
            repeats: 0,
            last: 0,
            holds_a_leak: false,
            leaks: false,
        })?;
        self.places[origin.index()] = self.tallies.len() as u32;
        Ok(())
    }

    fn count_repeats(&mut self, garbage: &impl Garbage, allowance: usize) {
        let spared_before: usize = self.tallies.iter().map(|it| it.bytes_before).sum();
        let new_bytes = garbage.bytes().saturating_sub(spared_before);
        let keeps_growing =
            |it: &&Tally| it.bytes > it.bytes_before && it.history.in_a_row >= REPEATS - 1;
        let growing = self.tallies.iter().filter(keeps_growing);
        let is_flood = growing.map(|it| it.bytes).sum::<usize>() > flood(allowance);
        // Only a review sees the spilled blocks, so each would take the same ones for new.
        let counts = config::get().spare.is_none()
            && new_bytes >= SHORT_STEP
            && !garbage.coverage().is_full();
        for tally in self.tallies.iter() {
            let family = &mut self.families[usize::from(tally.family)];
            (family.repeating_sizes, family.repeating_blocks) = (0, 0);
        }
        for tally in self.tallies.iter_mut() {
            let has_grown = tally.bytes > tally.bytes_before;
            tally.repeats = match counts {
                true => tally.history.add(has_grown, new_bytes, allowance, is_flood),
                false => 0,
            };
            if tally.repeats >= REPEATS {
                let family = &mut self.families[usize::from(tally.family)];
                family.repeating_sizes = family.repeating_sizes.saturating_add(1);
                let blocks = usize::from(family.repeating_blocks) + tally.blocks;
                family.repeating_blocks = blocks.min(MANY_BLOCKS) as u16;
            }
        }
    }

    /// Decides which origins to spare, and returns their bytes. The others leak from now on.
    fn choose(&mut self, allowance: usize, garbage: &impl Garbage) -> usize {
        self.count_repeats(garbage, allowance);
        let mut chosen = 0;
        // What is not growing comes first, and one large block before as many bytes in small ones.
        let new_blocks = |tally: &Tally| tally.blocks.saturating_sub(tally.blocks_before);
        self.tallies
            .sort_unstable_by_key(|tally| tally.bytes.saturating_mul(new_blocks(tally) + 1));
        for (place, tally) in self.tallies.iter_mut().enumerate() {
            self.places[tally.origin.index()] = place as u32 + 1;
            let family = &mut self.families[usize::from(tally.family)];
            let is_spared = !tally.repeats_enough(*family) && chosen + tally.bytes <= allowance;
            tally.bytes_before = if is_spared { tally.bytes } else { 0 };
            tally.blocks_before = tally.blocks;
            chosen += tally.bytes_before;
            if !is_spared {
                tally.note_leaking(family);
            }
        }
        chosen
    }

    /// Follows the pointers of the chosen. An origin may take half of the room that is left, so one
    /// that holds a leaked chain starves no other.
    fn spare_held(&mut self, garbage: &mut impl Garbage, room: usize) {
        let at_first = garbage.bytes();
        for tally in self
            .tallies
            .iter_mut()
            .filter(|it| it.last != 0 && !it.holds_a_leak)
        {
            let objects = Entry::chain(&self.lost, tally.last)
                .filter(|it| !it.flags().has(Flags::POINTER_FREE));
            let before = garbage.bytes();
            let is_whole = garbage.remove_reachable(
                objects.map(|it| it.extent),
                (room - (at_first - before)) / 2,
            );
            tally.holds_a_leak = !is_whole && before - garbage.bytes() > room / 64;
        }
    }
}
