//! What a process that still runs adds to its log. Records come only with collections, which may be
//! far apart or never come.

use super::{
    Finding, HEAP_NOISE, History, Kind, LEAST_LEAK, LEAST_OUTSIDE_AT_EXIT, MIB, Series, span,
};
use crate::units::{bytes, duration};

/// The heap grows in steps of half as much.
const LEVEL_HEAP: u64 = 4 * MIB;

#[derive(Clone, Copy)]
pub struct Now {
    pub id: i32,
    /// Since the Unix epoch.
    pub seconds: f64,
    pub heap_bytes: u64,
    pub outside_bytes: u64,
}

fn most(series: Series) -> Option<u64> {
    series.iter().map(|it| it.1).max()
}

impl History<'_> {
    pub fn has_grown_unlogged(&self) -> bool {
        self.since_last_record().is_some()
    }

    pub(super) fn since_last_record(&self) -> Option<Finding> {
        let now = self.now?;
        self.outside_since(now).or_else(|| self.heap_since(now))
    }

    fn outside_since(&self, now: Now) -> Option<Finding> {
        let logged = most(self.outside().0);
        let (from, to) = (logged.unwrap_or(0), now.outside_bytes);
        let what = match logged {
            Some(_) => format!("has grown {} since the last record", span(from, to)),
            None => format!("is now {}", bytes(to)),
        };
        let sentence = format!(
            "Memory outside the heap is not bounded by cgc: it {what}, as with the program's own \
             pools or another allocator. `cgc leaks --pid {}` shows what maps it, and whether it \
             keeps growing.",
            now.id
        );
        (to.saturating_sub(from) > LEAST_OUTSIDE_AT_EXIT.max(from / 4))
            .then_some((Kind::MostlyOutside, sentence))
    }

    /// Not where there is a leak, since the heap then fills with garbage between collections.
    fn heap_since(&self, now: Now) -> Option<Finding> {
        let (from, to) = (most(self.series(|it| Some(it.heap_bytes)))?, now.heap_bytes);
        let sentence = format!(
            "It is too early to tell: the heap has grown {} since the last collection. Run \
             `cgc collect {}`, and look again.",
            span(from, to),
            now.id
        );
        let has_grown = to.saturating_sub(from) > HEAP_NOISE.amount.max(from / HEAP_NOISE.one_in);
        (has_grown && self.reclaimed_bytes < LEAST_LEAK).then_some((Kind::TooEarly, sentence))
    }

    /// The log of a healthy service ends with its start-up, and so with growth.
    pub(super) fn level_since(&self, live: &Series) -> Option<Finding> {
        let (now, first, last) = (self.now?, self.samples.first()?, self.samples.last()?);
        let quiet = now.seconds - last.seconds;
        let sentence = format!(
            "Live data grew {} until the last collection, and the heap has been level for the {} since.",
            span(live.first()?.1, live.last()?.1),
            duration(quiet)
        );
        let is_level = now.heap_bytes.saturating_sub(last.heap_bytes) < LEVEL_HEAP;
        (is_level && quiet > last.seconds - first.seconds).then_some((Kind::SteppedUp, sentence))
    }
}
