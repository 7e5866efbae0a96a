//! Histories: for each site that holds much, and for the process, the change in each slot of time.
//!
//! They are written straight into the ledger, so they need no marking and outlast a crash. When
//! time outgrows the slots, neighbours are merged, so a history has the same size after a month.

use super::active_time::{ActiveTime, Moment};
use crate::base::KIB;
use crate::base::hash::{as_words, mix};
use crate::heap::footprint;
use crate::os::clock::MILLISECOND;
use crate::os::signal::Blocked;
use crate::os::{Table, limits, process, thread};
use crate::profile::ledger;
use crate::profile::sites::{SiteId, Sites};
use cgc_abi::ledger::{Quantity, WORDS, header, history, process as field, record};

/// What a process, and then a site, must hold to be given room in the ledger.
const LEAST_OF_PROCESS: i64 = 128 * KIB as i64;
const LEAST_OF_SITE: i64 = 8 * KIB as i64;
/// A process also gets room for so much memory of any kind, or so many descriptors.
const LEAST_RESIDENT: i64 = 8 * 1024 * KIB as i64;
const LEAST_DESCRIPTORS: i64 = 32;
/// Below this, the blocks from before the histories began are of no account.
const LEAST_OLDER: i64 = 512 * KIB as i64;
/// A site surges when it passes this, and each time that it has grown eightfold.
const LEAST_SURGE: i64 = 256 * KIB as i64;
/// About what the tracker's own tables take for each block, and for each site.
const OWN_BYTES_OF_BLOCK: i64 = 160;
const OWN_BYTES_OF_SITE: i64 = 400;

/// A tracked block, or pages outside the heap.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub site: SiteId,
    pub born: Moment,
    /// How many blocks it stands for, and their bytes. Pages have no weight.
    pub weight: u32,
    pub bytes: i64,
    pub rounding: i64,
}

#[derive(Clone, Copy)]
struct Account {
    bytes: i64,
    /// What `bytes` was at the last search for holders.
    searched_bytes: i64,
    /// Where the body of its history is, or 0.
    body: u32,
    /// All that happened before it had a history was entered at this moment.
    opened: Moment,
}

impl Account {
    const EMPTY: Self = Self {
        bytes: 0,
        searched_bytes: 0,
        body: 0,
        opened: 0,
    };
}

pub struct Histories {
    pub time: ActiveTime,
    /// The moment of the slot that is being filled; `time` may be ahead until the next turn.
    now: Moment,
    turn_at: u64,
    /// A slot is two to the power of this many milliseconds.
    level: u32,
    /// The record of this process, or 0.
    process: usize,
    totals: [Account; Quantity::ALL.len()],
    /// By site: what is in use, and what is lost or unjoined.
    accounts: Table<[Account; 2]>,
    resident_at_start: usize,
    heap_at_start: i64,
    shared_at_start: Option<i64>,
    /// The live bytes that were not tracked at the first marking.
    older_at_start: Option<i64>,
    blocks: i64,
    most_blocks: i64,
    /// Some site holds far more than at the last search for holders.
    pub has_surged: bool,
}

impl Histories {
    pub const fn new() -> Self {
        Self {
            time: ActiveTime::new(),
            now: 0,
            turn_at: u64::MAX,
            level: 0,
            process: 0,
            totals: [Account::EMPTY; Quantity::ALL.len()],
            accounts: Table::new(),
            resident_at_start: 0,
            heap_at_start: 0,
            shared_at_start: None,
            older_at_start: None,
            blocks: 0,
            most_blocks: 0,
            has_surged: false,
        }
    }

    pub fn start(&mut self) {
        self.time.start();
        (self.now, self.turn_at, self.level, self.process) = (0, MILLISECOND, 0, 0);
        (self.blocks, self.most_blocks, self.has_surged) = (0, 0, false);
        self.totals.fill(Account::EMPTY);
        self.accounts.clear();
        self.resident_at_start = self.time.read_usage().unwrap_or(0);
        self.heap_at_start = footprint::bytes() as i64;
        (self.older_at_start, self.shared_at_start) = (None, None);
        self.read_shared_if_alone();
    }

    pub fn now(&self) -> Moment {
        self.now
    }

    /// In nanoseconds.
    fn period(&self) -> u64 {
        MILLISECOND << self.level
    }

    #[inline]
    pub fn is_turning(&mut self, time: u64) -> bool {
        self.time.advance_to(time);
        self.time.active >= self.turn_at
    }

    /// Ends the slot with the readings of the whole process, and goes on to that of the present.
    pub fn turn(&mut self) {
        self.take_readings();
        self.now = self.time.moment();
        while (self.now >> self.level) as usize >= history::SLOTS {
            self.merge_slots();
        }
        self.turn_at = (self.time.active / self.period() + 1) * self.period();
        self.publish(field::PERIOD, 1 << self.level);
        self.publish(field::ACTIVE, self.now.into());
    }

    fn publish(&self, field: usize, value: u64) {
        if self.process != 0 {
            ledger::set(self.process + record::BODY + field, value);
        }
    }

    fn take_readings(&mut self) {
        let own = self.most_blocks * OWN_BYTES_OF_BLOCK
            + self.accounts.len() as i64 * OWN_BYTES_OF_SITE
            + self.resident_at_start as i64;
        let resident = self.time.read_usage().unwrap_or(0) as i64;
        for (quantity, value) in [
            (
                Quantity::Heap,
                footprint::bytes() as i64 - self.heap_at_start,
            ),
            (Quantity::Resident, resident - own),
            (
                Quantity::Elapsed,
                (self.time.elapsed() / MILLISECOND) as i64,
            ),
        ] {
            self.set_total(quantity, value);
        }
        if let Ok(open) = limits::open_descriptors() {
            let most = process::limit(libc::RLIMIT_NOFILE).rlim_cur;
            self.set_total(Quantity::Descriptors, open as i64);
            self.set_total(Quantity::DescriptorLimit, most.min(i32::MAX as u64) as i64);
        }
        self.read_shared_if_alone();
    }

    /// It takes a descriptor, which a running thread or a signal handler could miss.
    fn read_shared_if_alone(&mut self) {
        if thread::is_alone() {
            let _blocked = Blocked::all();
            self.read_shared();
        }
    }

    fn read_shared(&mut self) {
        if let Ok(usage) = limits::usage() {
            let bytes = (usage.resident - usage.private) as i64;
            let rise = bytes - *self.shared_at_start.get_or_insert(bytes);
            let peak = self.totals[Quantity::Shared as usize].bytes;
            self.set_total(Quantity::Shared, rise.max(peak));
        }
    }

    /// Follows a marking. Tracked blocks that only replace older ones must not pass for growth.
    pub fn note_live(&mut self, bytes: usize) {
        self.publish(field::JUDGED, self.now.into());
        self.read_shared();
        let older = bytes as i64 - self.totals[Quantity::Held as usize].bytes;
        let at_start = *self.older_at_start.get_or_insert(older);
        if at_start.min(self.heap_at_start) >= LEAST_OLDER {
            self.set_total(Quantity::Older, older - at_start);
        }
    }

    fn set_total(&mut self, quantity: Quantity, value: i64) {
        let change = value - self.totals[quantity as usize].bytes;
        self.add_to_total(quantity, self.now, change);
    }

    fn merge_slots(&mut self) {
        self.publish(field::PERIOD, 0);
        let accounts = self.totals.iter().chain(self.accounts.as_flattened());
        for account in accounts.filter(|it| it.body != 0) {
            let changes = account.body as usize + history::CHANGES;
            for slot in 0..history::SLOTS {
                let pair = (2 * slot..history::SLOTS).take(2);
                let merged = pair.map(|old| ledger::get(changes + old));
                ledger::set(changes + slot, merged.fold(0, u64::wrapping_add));
            }
        }
        self.level += 1;
    }

    /// Adds `sample`, or takes it away, from `when` on.
    #[inline]
    pub fn count(
        &mut self,
        sites: &mut Sites,
        sample: Sample,
        quantity: Quantity,
        when: Moment,
        sign: i64,
    ) {
        let (index, change) = (sample.site.0 as usize, sign * sample.bytes);
        self.blocks += sign * i64::from(sample.weight > 0);
        self.most_blocks = self.most_blocks.max(self.blocks);
        self.add_to_total(quantity, when, change);
        match quantity {
            Quantity::Held => {
                self.add_to_total(Quantity::HeldRounding, when, sign * sample.rounding)
            }
            Quantity::Lost => {
                self.add_to_total(Quantity::LostRounding, when, sign * sample.rounding)
            }
            _ => {}
        }
        if index >= self.accounts.len()
            && (self.accounts.resize(index + 1, [Account::EMPTY; 2])).is_err()
        {
            return;
        }
        let is_idle = matches!(quantity, Quantity::Lost | Quantity::Unjoined);
        let account = &mut self.accounts[index][usize::from(is_idle)];
        account.add(self.level, when, change);
        if account.body == 0 && self.process != 0 && deserves_room(account.bytes, sample) {
            let site = sites.record(sample.site);
            account.open(self.process, quantity, site, self.level, when);
        }
        if account.body != 0 && sign > 0 {
            let grain = account.body as usize + history::GRAIN;
            if sample.weight > 1 && sample.bytes as u64 > ledger::get(grain) {
                ledger::set(grain, sample.bytes as u64);
            }
            self.has_surged |= quantity == Quantity::Held
                && account.bytes > LEAST_SURGE.max(8 * account.searched_bytes);
        }
    }

    #[inline]
    fn add_to_total(&mut self, quantity: Quantity, when: Moment, change: i64) {
        let total = &mut self.totals[quantity as usize];
        total.add(self.level, when, change);
        if total.body == 0 {
            self.open_total(quantity, when);
        }
    }

    #[cold]
    fn open_total(&mut self, quantity: Quantity, when: Moment) {
        let total = &mut self.totals[quantity as usize];
        let is_worth_it = match quantity {
            Quantity::Descriptors => total.bytes >= LEAST_DESCRIPTORS,
            Quantity::Resident => total.bytes >= LEAST_RESIDENT,
            Quantity::SharedMapped => total.bytes >= LEAST_OF_PROCESS,
            _ => quantity <= Quantity::Unjoined && total.bytes >= LEAST_OF_PROCESS,
        };
        if self.process == 0 && is_worth_it && has_room() {
            let name = process::run_as().rsplit(|&byte| byte == b'/').next();
            let fields = [process::id() as u64, 1 << self.level, self.now.into(), 0];
            let body = fields.into_iter().chain(as_words(name.unwrap_or_default()));
            self.process = ledger::insert(record::PROCESS, fields[0], body).unwrap_or(0);
        }
        if self.process != 0 && has_room() {
            total.open(self.process, quantity, 0, self.level, when);
        }
    }

    /// The accounts of sites that have a history of blocks in use.
    fn held(&self) -> impl Iterator<Item = &Account> {
        let accounts = self.accounts.iter().map(|[in_use, _]| in_use);
        accounts.filter(|it| it.body != 0 && it.field(history::QUANTITY) == Quantity::Held as u64)
    }

    /// Whether much of what is held has no known holder.
    pub fn lacks_holders(&self) -> bool {
        let unknown = self.held().filter(|it| it.field(history::HOLDER) == 0);
        let all = self.totals[Quantity::Held as usize].bytes;
        unknown.map(|it| it.bytes).sum::<i64>() > LEAST_SURGE.max(all / 4)
    }

    /// Whether enough has grown since the last search for holders to call for another.
    pub fn take_need_for_holders(&mut self) -> bool {
        let is_needed = self.held().any(|it| {
            let eighths = if it.field(history::HOLDER) == 0 {
                10
            } else {
                24
            };
            it.bytes > it.searched_bytes * eighths / 8 + 4 * LEAST_OF_SITE
        });
        if is_needed {
            for [account, _] in self.accounts.iter_mut() {
                account.searched_bytes = account.searched_bytes.max(account.bytes);
            }
        }
        self.has_surged = false;
        is_needed
    }

    pub fn held_bytes(&self, site: SiteId) -> i64 {
        (self.accounts.get(site.0 as usize)).map_or(0, |[in_use, _]| in_use.bytes)
    }

    pub fn lost_bytes(&self, site: SiteId) -> i64 {
        (self.accounts.get(site.0 as usize)).map_or(0, |[_, lost]| lost.bytes)
    }

    /// Where in the ledger the site's holder goes, if the site has a history.
    pub fn place_for_holder(&self, site: SiteId) -> Option<usize> {
        let [account, _] = self.accounts.get(site.0 as usize)?;
        (account.body != 0).then_some(account.body as usize + history::HOLDER)
    }
}

/// Half of the ledger is kept for sites that leak.
pub fn has_room() -> bool {
    ledger::get(header::USED) < WORDS as u64 / 2
}

/// The fuller the ledger, the more a site must hold, and one sample for many blocks no longer does.
#[inline]
fn deserves_room(bytes: i64, latest: Sample) -> bool {
    bytes >= LEAST_OF_SITE && has_room() && {
        let sixteenths = ledger::get(header::USED) * 16 / WORDS as u64;
        let doubt = latest.bytes * i64::from(sixteenths > 0 && latest.weight > 1);
        bytes - doubt >= LEAST_OF_SITE << sixteenths.min(8)
    }
}

impl Account {
    fn field(&self, field: usize) -> u64 {
        ledger::get(self.body as usize + field)
    }

    #[inline]
    fn add(&mut self, level: u32, when: Moment, change: i64) {
        self.bytes += change;
        if self.body != 0 {
            let when = if change < 0 {
                when.max(self.opened)
            } else {
                when
            };
            // Only this process writes there, so the sum need not be atomic.
            let at = self.body as usize + history::CHANGES + (when >> level) as usize;
            ledger::set(at, ledger::get(at).wrapping_add(change as u64));
        }
    }

    #[cold]
    fn open(&mut self, process: usize, quantity: Quantity, site: usize, level: u32, when: Moment) {
        let fields = [process as u64, quantity as u64, site as u64, 0, 0];
        let slots = 0..history::SLOTS as u32;
        let changes = slots.map(|slot| u64::from(slot == when >> level) * self.bytes as u64);
        let body = fields.into_iter().chain(changes);
        if let Some(at) = ledger::insert(record::HISTORY, fields.into_iter().fold(0, mix), body) {
            (self.body, self.opened) = ((at + record::BODY) as u32, when);
        }
    }
}
