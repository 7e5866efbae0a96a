//! The opening of a report: how much the program grew, of what that consists, and what to do.

use super::growth::Kind;
use super::report::Report;
use crate::trace::counted;
use crate::units::{bytes, duration};

/// Less than this is not worth advice on its own.
const NOTABLE: u64 = 16 << 20;

impl Report {
    /// The verdict in one line.
    pub fn headline(&self) -> String {
        let growing = self
            .growing_bytes(|_| true)
            .saturating_sub(self.balance.replaced_bytes);
        let mut lost = self.lost_headline();
        if self.balance.unreachable_bytes < self.total.bytes / 2 {
            lost += ", mostly as the program ended";
        }
        if growing == 0 {
            return lost;
        }
        let growth = format!("{} of growth that cgc cannot reclaim", bytes(growing));
        match self.total.blocks {
            0 if self.is_blind() => {
                format!("{} of growth; no marking was completed", bytes(growing))
            }
            0 => format!("{growth}; nothing unreachable was found"),
            _ if self.balance.unreachable_bytes >= growing => format!("{lost}, and {growth}"),
            _ => format!("{growth}; {lost}"),
        }
    }

    fn is_blind(&self) -> bool {
        self.findings.markings == 0 && !self.findings.gaps().is_empty()
    }

    fn lost_headline(&self) -> String {
        let sites = counted(self.sites.len() as u64, "site");
        match (self.total.blocks, self.findings.is_estimate) {
            (0, _) if self.is_blind() => "no marking was completed, so nothing is known".into(),
            (0, false) => "no leaks".into(),
            (0, true) => "no leaks among the sampled blocks".into(),
            (_, false) => format!("{} leaked from {sites}", self.total),
            (_, true) => format!("about {} leaked from {sites}", self.total),
        }
    }

    /// A sentence that leads to [`Self::parts`], unless no process took enough memory to have any.
    pub fn summary(&self) -> Option<String> {
        let (grown, time) = (
            bytes(self.balance.grown_bytes),
            duration(self.balance.seconds),
        );
        Some(match &self.findings.processes[..] {
            [] => return None,
            [only] => format!("{} (pid {}) grew by {grown} in {time}:", only.name, only.id),
            all => format!(
                "{} grew by {grown} together in {time}:",
                counted(all.len() as u64, "process")
            ),
        })
    }

    /// Sizes, each with what it is.
    pub fn parts(&self) -> Vec<[String; 2]> {
        let balance = &self.balance;
        let unreachable = match self.findings.is_reclaiming {
            true => "unreachable: cgc has been reclaiming it, so it is not counted above",
            false => "unreachable: cgc reclaims it",
        };
        let growing = match self.is_blind() {
            true => "not freed and growing: whether it is reachable is not known",
            false => "reachable and growing: cgc cannot reclaim it",
        };
        let parts = [
            (balance.unreachable_bytes, unreachable),
            (balance.growing_bytes, growing),
            (
                balance.level_bytes,
                "reachable and level, such as start-up data and full caches",
            ),
            (balance.free_bytes, "free, fragmented or lost to rounding"),
            (
                balance.outside_bytes,
                "outside the heap: mappings and the stacks of threads",
            ),
            (
                balance.other_bytes,
                "other pages, such as code, files and globals",
            ),
        ];
        parts.map(|(size, what)| [bytes(size), what.into()]).into()
    }

    /// What to do next, the weightiest first.
    pub fn advice(&self) -> Vec<String> {
        let balance = &self.balance;
        let of = |kinds: &[Kind]| self.growing_bytes(|it| kinds.contains(&it.kind));
        let if_dominant = |size: u64| size * u64::from(size > NOTABLE.max(balance.grown_bytes / 2));
        let unreachable = match self.findings.is_reclaiming {
            true => {
                "cgc already keeps the unreachable blocks bounded. To be rid of them, free the direct leaks below."
            }
            false => {
                "Free the direct leaks below. Until then, `cgc run` keeps them bounded; run `cgc check` first."
            }
        };
        let mut advice = [
            (balance.unreachable_bytes, unreachable),
            (
                balance.growing_bytes,
                "Bound or prune what holds the growing blocks below. Until then, `cgc run --spill DIR` \
                 (CGC_SPILL) can move those that are no longer used to disk.",
            ),
            (
                of(&[Kind::Mmap, Kind::Sbrk]),
                "The program takes ever more memory from the system itself, where cgc cannot help. \
                 If that is for an allocator of its own, switch that to malloc (in PHP, by \
                 USE_ZEND_ALLOC=0) and run this again to see what holds the memory.",
            ),
            (
                of(&[Kind::UnjoinedThreads]),
                "Join or detach the threads that are created below.",
            ),
            (
                of(&[Kind::RunningThreads]),
                "End the threads that are created below, or bound their number.",
            ),
            (
                if_dominant(balance.free_bytes),
                "Most of the growth is room that the program has freed, or that lies between its \
                 blocks. That is no leak, and the room is used again.",
            ),
            (
                if_dominant(balance.other_bytes),
                "Most of the growth came by no call that cgc saw. /proc/PID/smaps shows the mappings \
                 that hold it.",
            ),
        ];
        advice.sort_by_key(|it| std::cmp::Reverse(it.0));
        let least = advice[0].0 / 20;
        let mut advice: Vec<String> = advice
            .iter()
            .filter(|it| it.0 > least)
            .map(|it| it.1.into())
            .collect();
        if self.growing.is_empty() && !self.is_blind() {
            let what = if balance.unreachable_bytes > 0 {
                "Nothing else"
            } else {
                "Nothing"
            };
            advice.push(format!("{what} keeps growing."));
        }
        advice.extend(self.caveats());
        advice
    }

    /// What would be misread in the figures.
    fn caveats(&self) -> impl Iterator<Item = String> {
        let balance = &self.balance;
        let late = self.total.bytes - balance.unreachable_bytes;
        let is_untouched = (1..balance.grown_bytes / 2).contains(&balance.resident_bytes);
        let caveats = [
            (late > self.total.bytes / 10).then(|| {
                format!(
                    "{} of the leaks became unreachable only as the program ended, too late for cgc \
                     to help, and counts above as reachable.",
                    bytes(late)
                )
            }),
            (balance.replaced_bytes > balance.growing_bytes / 10).then(|| {
                format!(
                    "{} of the growing blocks below only took the place of older ones, so some of \
                     those stacks may be level. A longer look tells them apart.",
                    bytes(balance.replaced_bytes)
                )
            }),
            (is_untouched && balance.grown_bytes > NOTABLE).then(|| {
                format!(
                    "The peak of resident memory rose by only {}; pages that are never touched take none.",
                    bytes(balance.resident_bytes)
                )
            }),
        ];
        caveats.into_iter().flatten()
    }
}
