//! One tracked block, and what its fate adds to its site's counts in the ledger.

use super::growth::{Moment, Sample};
use super::ledger;
use super::sites::{SiteId, Sites};
use cgc_abi::ledger::{counters, topic};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Fate {
    #[default]
    Reached,
    Lost,
    /// Lost, and with a fingerprint.
    Watched,
    /// Lost, and then used.
    Hidden,
}

#[derive(Clone, Copy, Default)]
pub struct Tracked {
    pub size: usize,
    /// What its slot has beyond that.
    pub rounding: u16,
    pub site: SiteId,
    pub weight: u32,
    /// The process that allocated it, by its depth in the tree of forks.
    pub generation: u16,
    pub fate: Fate,
    pub has_tripwire: bool,
    /// Whether a marking has reached it.
    pub is_survivor: bool,
    pub fingerprint: u32,
    pub born: Moment,
}

impl Tracked {
    pub fn is_lost(&self) -> bool {
        matches!(self.fate, Fate::Lost | Fate::Watched)
    }

    pub fn sample(&self) -> Sample {
        Sample {
            site: self.site,
            born: self.born,
            weight: self.weight,
            bytes: self.size as i64 * i64::from(self.weight),
            rounding: i64::from(self.rounding) * i64::from(self.weight),
        }
    }

    /// Adds it to the lost blocks, or takes it from them.
    pub fn count(&self, sites: &mut Sites, sign: i64) {
        let blocks = sign * i64::from(self.weight);
        sites.count(self.site, counters::LOST, blocks, blocks * self.size as i64);
    }

    pub fn note_reclaimed(&self, sites: &mut Sites) {
        let note = ledger::Note::new(topic::RECLAIMED, b"").about(sites.record(self.site));
        note.add(self.sample().bytes);
    }

    /// What a program drops as it ends is lost too late for a collector to help.
    pub fn note_lost_last(&self, sites: &mut Sites) {
        let topic = match self.is_survivor {
            true => topic::OUTLIVED,
            false => topic::LOST_LAST,
        };
        let note = ledger::Note::new(topic, b"").about(sites.record(self.site));
        note.add(self.sample().bytes);
    }

    /// The program has shown that it can reach the block: as `topic` says, or by freeing it.
    pub fn note_use(&mut self, topic: Option<u64>, sites: &mut Sites, generation: u16) {
        if self.is_lost() {
            self.fate = Fate::Hidden;
            let blocks = i64::from(self.weight);
            sites.count_hidden(self.site, topic, blocks, blocks * self.size as i64);
            if self.generation == generation {
                self.count(sites, -1);
            }
        }
    }
}
