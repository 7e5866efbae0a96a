//! When to wipe new blocks.
//!
//! A block that takes another's place has its bytes, and a stale pointer among those that the program
//! never writes can chain each leaked block to the one before, so that no garbage is ever found. To
//! wipe always would slow every program. But a chain makes the heap grow, and one clean link ends it.
//! So growth pays for wiping, and while what collections keep goes on growing, each is preceded by a
//! stretch in which nothing is left unwiped. That stretch grows with the heap, so no link is too long.
//! A thread with a chain of its own may sleep through it, so the wiping before it looks closely.

use crate::base::{KIB, MIB};

/// So many bytes of growth pay for wiping one.
const GROWTH_PER_BYTE: usize = 4;
/// Before the first collection, when most of the blocks that last are made, each pays for so many.
const BYTES_PER_EARLY_GROWTH: usize = 8;
/// The most that growth can save up.
const MOST_SAVED: isize = 4 * MIB as isize;
/// Less garbage than this is no sign of a leak.
const LEAST_GARBAGE: usize = 256 * KIB;
/// A byte of garbage pays for wiping no more than so many.
const BYTES_PER_GARBAGE: usize = 128;
/// The thorough stretch is this part of the growth between two collections.
const THOROUGH_SHARE: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wipe {
    Nothing,
    /// What threads have freed, and other room that seems to hold pointers.
    Reused,
    /// The same, with a search for pointers at any offset and far into large blocks.
    Closely,
    Everything,
}

#[derive(Clone, Copy)]
enum Thorough {
    Off,
    Due,
    /// Until so much has been allocated since the last collection, should the heap stop growing.
    Until(usize),
    /// It is over, but its collection is still under way. Chains would start again meanwhile.
    Awaited,
}

pub(super) struct Wiping {
    pub level: Wipe,
    /// The allocation that is still to be wiped. A whole budget may be wiped for a little of it.
    credit: isize,
    thorough: Thorough,
    /// The least that a collection has kept since the last thorough stretch.
    kept: usize,
}

impl Wiping {
    pub const fn new(level: Wipe) -> Self {
        Self {
            level,
            credit: 0,
            thorough: Thorough::Off,
            kept: 0,
        }
    }

    /// The last `bytes` of `allocated` took the heap `risen` above its highest. It has `left` to go of
    /// the `granted` growth.
    pub fn after_allocation(
        &mut self,
        [bytes, allocated]: [usize; 2],
        risen: usize,
        [left, granted]: [usize; 2],
    ) {
        let earned = match self.kept {
            0 => risen * BYTES_PER_EARLY_GROWTH,
            _ => risen / GROWTH_PER_BYTE,
        };
        if self.level != Wipe::Nothing {
            self.credit = (self.credit - bytes as isize).max(-(MIB as isize));
        }
        self.credit = self
            .credit
            .max(MOST_SAVED.min(self.credit + earned as isize));
        if matches!(self.thorough, Thorough::Due) && left <= granted / THOROUGH_SHARE {
            self.thorough = Thorough::Until(allocated + allocated / 4);
        }
        self.level = match self.thorough {
            Thorough::Until(end) if allocated < end => Wipe::Everything,
            _ => self.paid_level(),
        };
    }

    /// What must be added to the growth so far, for a thorough stretch that has yet to begin.
    pub fn growth_to_come(&self, grown: usize) -> usize {
        match self.thorough {
            Thorough::Due => grown / (THOROUGH_SHARE - 1) + MIB / 2,
            _ => 0,
        }
    }

    pub fn begin_marking(&mut self) {
        if matches!(self.thorough, Thorough::Until(_)) {
            self.thorough = Thorough::Awaited;
        }
    }

    fn paid_level(&self) -> Wipe {
        match self.thorough {
            _ if self.credit <= 0 => Wipe::Nothing,
            Thorough::Due | Thorough::Awaited => Wipe::Closely,
            _ => Wipe::Reused,
        }
    }

    /// `allocated` since the last collection, of which this one found `garbage`. Of what it has `kept`, the
    /// `unjudged` part came while it ran.
    pub fn after_collection(
        &mut self,
        [kept, unjudged]: [usize; 2],
        garbage: usize,
        allocated: usize,
    ) {
        // A leak is likely to go on, and its blocks are full of pointers.
        if garbage >= LEAST_GARBAGE {
            self.credit = self
                .credit
                .max(((2 * allocated).min(BYTES_PER_GARBAGE * garbage) + 32 * MIB) as isize);
        }
        let has_grown = kept >= self.kept + (self.kept / 16).max(MIB);
        let is_due = has_grown || matches!(self.thorough, Thorough::Due);
        self.thorough = if is_due { Thorough::Due } else { Thorough::Off };
        // That part would hide the growth of what the next one keeps.
        let kept = kept.saturating_sub(unjudged).max(1);
        self.kept = if has_grown { kept } else { self.kept.min(kept) };
        self.level = self.paid_level();
    }
}
