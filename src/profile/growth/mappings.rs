//! Anonymous memory that the program has mapped for itself, as interpreters do for their arenas.
//! Only resident pages count, since much of what is mapped is never touched.

use super::history::{Histories, Sample};
use crate::base::{Address, Extent, MIB};
use crate::os::{PAGE, Table, pages};
use crate::profile::sites::{SiteId, Sites};
use cgc_abi::ledger::Quantity;

const MOST_MAPPINGS: usize = 1 << 18;
/// No more of one mapping is measured.
const LONGEST: usize = 16 * 1024 * MIB;
/// A mapping up to this size is measured at each turn until it stops changing.
const SHORT: usize = 16 * MIB;
/// Measuring the others, one after another, takes one part in so many of the time.
const SHARE: u64 = 100;
const NANOSECONDS_PER_CALL: usize = 1000;

/// Where new pages come from.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
#[allow(dead_code, reason = "the shim makes them")]
pub enum PageSource {
    Mmap,
    Break,
    /// They take the place of others.
    Move,
    Shared,
}

#[derive(Clone, Copy)]
struct Mapping {
    /// Empty once it is unmapped, so that the others need not move.
    extent: Extent,
    site: SiteId,
    resident: usize,
    is_settled: bool,
    quantity: Quantity,
}

pub struct Mappings {
    /// Highest first, as the kernel hands them out.
    all: Table<Mapping>,
    next_to_measure: usize,
    /// Nanoseconds that measuring may still take.
    credit: i64,
    /// In active time.
    measured_at: u64,
}

/// Zero where the kernel will not say.
pub fn resident_bytes(extent: Extent) -> usize {
    let mut bytes = 0;
    let _ = pages::for_each_resident_run(extent.widen_to(PAGE), |run| {
        bytes += run.intersect(extent).len();
    });
    bytes
}

impl Mapping {
    fn set_resident(&mut self, histories: &mut Histories, sites: &mut Sites, bytes: usize) {
        let sample = Sample {
            site: self.site,
            bytes: bytes as i64 - core::mem::replace(&mut self.resident, bytes) as i64,
            ..Sample::default()
        };
        histories.count(sites, sample, self.quantity, histories.now(), 1);
    }

    /// Returns about how many nanoseconds that took.
    fn measure(&mut self, histories: &mut Histories, sites: &mut Sites) -> usize {
        let extent = Extent::new(self.extent.start, self.extent.len().min(LONGEST));
        // Any process may have touched these, and filling a buffer of fixed size is no growth.
        if self.quantity == Quantity::SharedMapped {
            self.is_settled = true;
            self.set_resident(histories, sites, self.extent.len());
            return NANOSECONDS_PER_CALL;
        }
        let bytes = resident_bytes(extent);
        self.is_settled = bytes == self.resident || bytes == extent.len();
        self.set_resident(histories, sites, bytes);
        NANOSECONDS_PER_CALL + (extent.len() + 8 * bytes) / PAGE
    }

    /// What lies in `extent`, taken to be as resident as the rest.
    fn part(&self, extent: Extent) -> Self {
        let resident =
            self.resident as u128 * extent.len() as u128 / self.extent.len().max(1) as u128;
        Self {
            extent,
            resident: resident as usize,
            is_settled: false,
            ..*self
        }
    }
}

impl Mappings {
    pub const fn new() -> Self {
        Self {
            all: Table::new(),
            next_to_measure: 0,
            credit: 0,
            measured_at: 0,
        }
    }

    pub fn clear(&mut self) {
        self.all.clear();
        self.measured_at = 0;
    }

    /// The place of the first mapping that starts below `address`.
    fn below(&self, address: Address) -> usize {
        self.all.partition_point(|it| it.extent.start >= address)
    }

    pub fn site_at(&self, address: Address) -> Option<SiteId> {
        let mapping = self.all.get(self.below(address + 1))?;
        mapping.extent.contains(address).then_some(mapping.site)
    }

    /// A move takes its pages along, and is passed over if they were not known.
    pub fn replace(
        &mut self,
        histories: &mut Histories,
        sites: &mut Sites,
        old: Extent,
        new: Option<(Extent, SiteId)>,
        source: PageSource,
    ) {
        let is_move = source == PageSource::Move;
        let moved = self.remove(histories, sites, old);
        if let Some((extent, site)) = new.filter(|_| !is_move || moved.is_some()) {
            self.remove(histories, sites, extent);
            let mut mapping = Mapping {
                extent,
                site,
                resident: 0,
                is_settled: false,
                quantity: match source {
                    PageSource::Break => Quantity::Break,
                    PageSource::Shared => Quantity::SharedMapped,
                    PageSource::Mmap | PageSource::Move => Quantity::Mapped,
                },
            };
            if source == PageSource::Shared {
                mapping.measure(histories, sites);
            }
            if let Some(bytes) = moved.filter(|_| is_move) {
                mapping.set_resident(histories, sites, bytes.min(extent.len()));
            }
            self.insert(histories, sites, mapping);
        }
    }

    /// Returns the resident bytes that it removed, if it met any mapping.
    fn remove(
        &mut self,
        histories: &mut Histories,
        sites: &mut Sites,
        gone: Extent,
    ) -> Option<usize> {
        let (mut removed, mut upper_part) = (None, None);
        let first = self.below(gone.end);
        let reached = self.all[first..].iter_mut();
        for mapping in reached.take_while(|it| !gone.is_empty() && it.extent.end > gone.start) {
            let whole = *mapping;
            if whole.extent.is_empty() {
                continue;
            }
            let lower = Extent::between(whole.extent.start, gone.start.max(whole.extent.start));
            *mapping = whole.part(lower);
            let mut cut = Mapping {
                resident: whole.resident - mapping.resident,
                ..whole
            };
            if gone.end < whole.extent.end {
                let mut upper = whole.part(Extent::between(gone.end, whole.extent.end));
                upper.resident = upper.resident.min(cut.resident);
                cut.resident -= upper.resident;
                upper_part = Some(upper);
            }
            *removed.get_or_insert(0) += cut.resident;
            cut.set_resident(histories, sites, 0);
        }
        if let Some(upper) = upper_part {
            self.insert(histories, sites, upper);
        }
        removed
    }

    /// No mapping may overlap the new one, but empty ones may lie within it.
    fn insert(&mut self, histories: &mut Histories, sites: &mut Sites, mut new: Mapping) {
        let (first, end) = (self.below(new.extent.end), self.below(new.extent.start));
        // The break moves up in small steps, each of which would shift the whole table.
        if let Some(lower) = self
            .all
            .get_mut(end)
            .filter(|_| new.quantity == Quantity::Break && first == end)
            && (lower.site, lower.extent.end) == (new.site, new.extent.start)
            && lower.extent.len() < SHORT / 16
        {
            (lower.extent.end, lower.is_settled) = (new.extent.end, false);
            lower.resident += new.resident;
            return;
        }
        let len = self.all.len();
        let is_empty = |at: &usize| self.all.get(*at).is_some_and(|it| it.extent.is_empty());
        if first < end {
            let extent = Extent::new(new.extent.start, 0);
            self.all[first..end]
                .iter_mut()
                .for_each(|it| it.extent = extent);
            self.all[first] = new;
        } else if let Some(at) = [first, first.wrapping_sub(1)].into_iter().find(is_empty) {
            self.all[at] = new;
        } else if len < MOST_MAPPINGS && self.all.push(new).is_ok() {
            self.all.copy_within(first..len, first + 1);
            self.all[first] = new;
        } else {
            new.set_resident(histories, sites, 0);
        }
    }

    /// Enters what has changed in the histories, and drops the mappings that are gone.
    pub fn measure(&mut self, histories: &mut Histories, sites: &mut Sites) {
        self.all.retain(|it| !it.extent.is_empty());
        for mapping in self.all.iter_mut() {
            if !mapping.is_settled && mapping.extent.len() <= SHORT {
                mapping.measure(histories, sites);
            }
        }
        let kept = self.all.len();
        let now = histories.time.active;
        let since = now - core::mem::replace(&mut self.measured_at, now);
        self.credit = self.credit.min(0) + (since / SHARE) as i64 + 1;
        for _ in 0..kept {
            if self.credit <= 0 {
                break;
            }
            self.next_to_measure = (self.next_to_measure + 1) % kept;
            self.credit -= self.all[self.next_to_measure].measure(histories, sites) as i64;
        }
    }
}
