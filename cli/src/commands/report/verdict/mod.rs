//! Whether a process's leak is bounded, judged from its history and said in a few sentences.
//!
//! Each thing that can go wrong is looked for by itself. A reassuring sentence on memory comes only if
//! none is found there, and covers only what the log shows. Every other sentence has a next step.

mod now;

pub use now::Now;

use std::cmp::Reverse;

use super::rise::{self, Noise, Rise, Series};
use super::timeline::Sample;
use crate::trace::counted;
use crate::units::bytes;

const MIB: u64 = 1 << 20;
/// Fewer collections show no trend.
const LEAST_COLLECTIONS: usize = 3;
/// Every program loses a few blocks. A process that lost less than this has no leak to speak of.
const LEAST_LEAK: u64 = MIB;
/// What the last record alone must show outside the heap, and in descriptors.
const LEAST_OUTSIDE_AT_EXIT: u64 = 32 * MIB;
const LEAST_DESCRIPTORS_AT_EXIT: u64 = 256;

const LIVE_NOISE: Noise = Noise {
    amount: MIB / 2,
    one_in: 100,
};
const SPARED_NOISE: Noise = Noise {
    amount: MIB / 16,
    one_in: 20,
};
/// The heap also moves with the collector's pacing, and with what it spares.
const HEAP_NOISE: Noise = Noise {
    amount: 16 * MIB,
    one_in: 4,
};
const OUTSIDE_NOISE: Noise = Noise {
    amount: 8 * MIB,
    one_in: 20,
};
const DESCRIPTOR_NOISE: Noise = Noise {
    amount: 16,
    one_in: 10,
};

/// From the least to the most in need of attention.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// Only ever said beside another.
    SteppedUp,
    NeverCollected,
    NoLeak,
    TooShort,
    Spared,
    Bounded,
    TooEarly,
    MostlyOutside,
    Off,
    HeapGrows,
    DescriptorsGrow,
    OutsideGrows,
    LiveGrows,
    Skipping,
    DataLost,
}

/// What is known of one process.
pub struct History<'a> {
    pub samples: &'a [Sample],
    pub collector_is_off: bool,
    /// Since the last collection.
    pub skipped: u64,
    pub reclaimed_bytes: u64,
    pub peak_heap_bytes: u64,
    /// The invalid frees that came after something had been reclaimed.
    pub suspect_frees: u64,
    pub exit: Option<LastWords>,
    pub now: Option<Now>,
}

/// What the record of an exit adds, if the library wrote it.
#[derive(Clone, Copy)]
pub struct LastWords {
    pub peak_outside_bytes: u64,
    pub descriptors: u64,
}

type Finding = (Kind, String);

impl History<'_> {
    /// The weightiest first.
    pub fn judge(&self) -> (Kind, Vec<String>) {
        let live = self.series(|sample| sample.live_bytes);
        let standstill = self.standstill(&live);
        let in_heap = match live.len() {
            _ if standstill.is_some() => None,
            ..LEAST_COLLECTIONS => self.early_growth(&live),
            _ => {
                let of_live =
                    self.trend("live data", &live, &LIVE_NOISE, |it| self.live_growth(it));
                let of_heap = self.trend("the heap", &self.heap(&live), &HEAP_NOISE, heap_growth);
                of_live.max(of_heap).max(self.growth_until_exit(&live))
            }
        };
        let in_heap = match in_heap {
            Some((Kind::LiveGrows | Kind::TooEarly, _)) => self.level_since(&live).or(in_heap),
            Some((Kind::SteppedUp, _)) if self.has_grown_unlogged() => None,
            other => other,
        };
        let (series, is_private) = self.outside();
        let growth = |words| outside_growth(words, is_private);
        let outside = self.trend("memory outside the heap", &series, &OUTSIDE_NOISE, growth);
        let outside = outside.max(self.outside_at_exit(&series));
        let outside = outside.max(self.since_last_record());

        let findings = [
            self.harm(),
            standstill,
            in_heap,
            outside,
            self.descriptors(),
        ];
        let mut findings = Vec::from_iter(findings.into_iter().flatten());
        let is_memory_level =
            (findings.iter()).all(|it| matches!(it.0, Kind::SteppedUp | Kind::DescriptorsGrow));
        if is_memory_level {
            findings.push(self.all_clear(live.len()));
        }
        findings.sort_by_key(|it| Reverse(it.0));
        (findings[0].0, findings.into_iter().map(|it| it.1).collect())
    }

    /// `growth` is given the [`span`].
    fn trend(
        &self,
        what: &str,
        series: &Series,
        noise: &Noise,
        growth: impl Fn(String) -> Finding,
    ) -> Option<Finding> {
        Some(match self.rise(series, noise) {
            Rise::None => return None,
            Rise::Ongoing => growth(span(series.first()?.1, series.last()?.1)),
            Rise::Step {
                from,
                to,
                has_settled: true,
            } => (
                Kind::SteppedUp,
                format!(
                    "As with a change of load, {what} stepped up once, {}, and has been level since.",
                    span(from, to)
                ),
            ),
            Rise::Step { from, to, .. } => (
                Kind::TooEarly,
                format!(
                    "It is too early to tell: {what} stepped up once at the end of the log, {}. \
                     Look again after a few more collections.",
                    span(from, to)
                ),
            ),
        })
    }

    fn harm(&self) -> Option<Finding> {
        let sentence = format!(
            "Live data may have been lost: after cgc began to reclaim, the program made {} of blocks \
             that were no longer allocated. Unless it frees blocks twice, it hides pointers. Run \
             `cgc check`, and do not collect it again without the CGC_KEEP that this gives.",
            counted(self.suspect_frees, "free")
        );
        (self.suspect_frees > 0).then_some((Kind::DataLost, sentence))
    }

    fn standstill(&self, live: &Series) -> Option<Finding> {
        let peak = bytes(self.peak_heap_bytes);
        if self.collector_is_off {
            let sentence = format!(
                "No leak is bounded, because the collector is off; the heap reached {peak}. \
                 Look for a `cgc:` warning at the program's start."
            );
            return Some((Kind::Off, sentence));
        }
        let late = self
            .samples
            .iter()
            .filter(|it| it.seconds >= self.last_third());
        let (skipped, done) = late.fold((0, 0), |sum, it| {
            (sum.0 + it.skipped, sum.1 + it.collections)
        });
        let how = match () {
            // One skip among collections is made up for by the next attempt.
            () if self.skipped > u64::from(!live.is_empty()) => "the latest was".into(),
            () if skipped > done.max(1) => format!("{skipped} of the last {} were", skipped + done),
            () => return None,
        };
        let sentence = format!(
            "A leak is not bounded while collections are skipped, as {how}; the heap reached {peak}. \
             Remove the cause that is named below."
        );
        Some((Kind::Skipping, sentence))
    }

    fn live_growth(&self, span: String) -> Finding {
        let on_disk = match self.series(|sample| sample.spilled_bytes).last() {
            Some(&(_, spilled @ 1..)) => format!(", though {} of it is on disk", bytes(spilled)),
            _ => String::new(),
        };
        let sentence = format!(
            "The leak is not bounded: data that the program still points to grew {span} and was \
             still growing{on_disk}; `cgc leaks` shows where it is allocated."
        );
        (Kind::LiveGrows, sentence)
    }

    /// Collections become rare while they find nothing, so the last third may have none, and the
    /// program may tidy up before its exit. Then `gain`, by a peak, shows whether a rise kept its pace.
    fn has_gone_on(&self, series: &Series, noise: &Noise, gain: u64) -> bool {
        let ([first, .., before, last], [.., end]) = (&series[..], self.samples) else {
            return false;
        };
        // A start-up is far quicker than the leak that follows it.
        let pace = rise::pace(*first, *last).min(rise::pace(*before, *last));
        let expected = pace * (end.seconds - last.0);
        last.0 < self.last_third()
            && rise::at_its_end(series, noise) != Rise::None
            && gain as f64 > (expected / 4.0).max(noise.amount as f64)
    }

    fn growth_until_exit(&self, live: &Series) -> Option<Finding> {
        let (first, last) = (live.first()?.1, live.last()?.1);
        let heap = self.series(|it| it.live_bytes.and(Some(it.heap_bytes)));
        let gain = (self.peak_heap_bytes).saturating_sub(heap.iter().map(|it| it.1).max()?);
        let sentence = format!(
            "The leak is not bounded: data that the program still points to grew from {} to {}, and \
             the heap went on to {}; `cgc leaks` shows where it is allocated.",
            bytes(first),
            bytes(last),
            bytes(self.peak_heap_bytes)
        );
        self.has_gone_on(live, &LIVE_NOISE, gain)
            .then_some((Kind::LiveGrows, sentence))
    }

    /// Much can come before the third collection.
    fn early_growth(&self, live: &Series) -> Option<Finding> {
        let (last, heap) = (live.last()?.1, self.samples.last()?.heap_bytes);
        let is_growing = last > self.reclaimed_bytes.max(HEAP_NOISE.amount)
            && heap.saturating_sub(last) > last / HEAP_NOISE.one_in;
        let sentence = format!(
            "So far the growth is not bounded: data that the program still points to reached {}, and \
             the heap {}. So few collections cannot tell that from start-up; `cgc leaks` can.",
            bytes(last),
            bytes(heap)
        );
        is_growing.then_some((Kind::TooEarly, sentence))
    }

    /// A program that takes its memory elsewhere may never collect, and write only its last record.
    fn outside_at_exit(&self, earlier: &Series) -> Option<Finding> {
        let peak = self.exit?.peak_outside_bytes;
        let seen = earlier.iter().map(|it| it.1).max().unwrap_or(0);
        if self.has_gone_on(earlier, &OUTSIDE_NOISE, peak.saturating_sub(seen)) {
            return Some(outside_growth(span(earlier[0].1, peak), true));
        }
        let least = LEAST_OUTSIDE_AT_EXIT
            .max(self.peak_heap_bytes)
            .max(seen / 2);
        let sentence = format!(
            "Most of the memory is not bounded by cgc: {} of it lay outside the heap, as with the \
             program's own pools or another allocator, and the heap stayed within {}. \
             `cgc leaks` shows what maps it, and whether it keeps growing.",
            bytes(peak),
            bytes(self.peak_heap_bytes)
        );
        (peak.saturating_sub(seen) > least).then_some((Kind::MostlyOutside, sentence))
    }

    fn descriptors(&self) -> Option<Finding> {
        let open = self.series(|sample| sample.descriptors);
        let (first, last) = (open.first()?.1, open.last()?.1);
        let before_exit = open.iter().rev().nth(1).map_or(0, |it| it.1);
        let left_open = self
            .exit
            .map_or(0, |it| it.descriptors.saturating_sub(before_exit));
        let what = match self.rise(&open, &DESCRIPTOR_NOISE) {
            Rise::Ongoing => format!("those that are open grew from {first} to {last}"),
            _ if left_open >= LEAST_DESCRIPTORS_AT_EXIT => {
                format!("the program ended with {last} open")
            }
            _ => return None,
        };
        let sentence = format!(
            "Descriptors are not bounded: {what}. cgc closes none, not even that of a lost `DIR` or \
             `FILE`; `ls -l /proc/PID/fd` shows what they are."
        );
        Some((Kind::DescriptorsGrow, sentence))
    }

    fn all_clear(&self, collections: usize) -> Finding {
        let (reclaimed, peak) = (bytes(self.reclaimed_bytes), bytes(self.peak_heap_bytes));
        let series = self.series(|sample| sample.spared_bytes);
        let spared = series.last().map_or(0, |it| it.1);
        let is_small = self.reclaimed_bytes < LEAST_LEAK;
        match collections {
            0 if self.peak_heap_bytes < LEAST_LEAK => (
                Kind::NeverCollected,
                format!(
                    "No leak shows: the heap stayed within {peak}, and the log has no collection."
                ),
            ),
            0 => (
                Kind::NeverCollected,
                format!(
                    "No collection has looked for a leak, as the heap stayed within {peak}; \
                     `cgc leaks` finds one that is smaller."
                ),
            ),
            _ if is_small && rise::at_its_end(&series, &SPARED_NOISE) == Rise::Ongoing
                || is_small && spared >= LEAST_LEAK && collections < LEAST_COLLECTIONS =>
            {
                (
                    Kind::Spared,
                    format!(
                        "A leak shows, and is not yet reclaimed: {} is unreachable, and still spared. cgc \
                     reclaims it once it outgrows CGC_SPARE; `cgc leaks` shows where it is allocated.",
                        bytes(spared)
                    ),
                )
            }
            1..LEAST_COLLECTIONS => (
                Kind::TooShort,
                format!(
                    "It takes {LEAST_COLLECTIONS} collections to tell whether a leak is bounded; \
                     so far cgc reclaimed {reclaimed}, and the heap reached {peak}."
                ),
            ),
            _ if is_small && spared >= LEAST_LEAK => (
                Kind::NoLeak,
                format!(
                    "No growing leak shows: the heap stayed within {peak}, and the {} that is \
                     unreachable is spared.",
                    bytes(spared)
                ),
            ),
            _ if is_small => (
                Kind::NoLeak,
                format!(
                    "No leak shows: the heap stayed within {peak}, and held next to no garbage."
                ),
            ),
            _ => (
                Kind::Bounded,
                format!(
                    "The leak is bounded: cgc reclaimed {reclaimed}, and the heap stayed within {peak}."
                ),
            ),
        }
    }

    fn series(&self, measure: impl Fn(&Sample) -> Option<u64>) -> Series {
        let point = |sample: &Sample| Some((sample.seconds, measure(sample)?));
        self.samples.iter().filter_map(point).collect()
    }

    fn rise(&self, series: &Series, noise: &Noise) -> Rise {
        rise::of(series, self.last_third(), noise)
    }

    /// Between collections the heap also holds new garbage, so such samples count only where the
    /// last third has no other. Pacing grants the heap room by the roots, so that much is no growth.
    fn heap(&self, live: &Series) -> Series {
        let last_third = self.last_third();
        let collected_late = live.last().is_some_and(|&(time, _)| time >= last_third);
        let heap = self.series(|sample| {
            (sample.live_bytes.is_some() || !collected_late).then_some(sample.heap_bytes)
        });
        let last = |series: &Series| series.last().map_or(0, |it| it.1);
        match last(&heap) > last(&self.series(|sample| sample.root_bytes)) {
            true => heap,
            false => Series::new(),
        }
    }

    /// Also tells whether shared memory is left out. Older logs have only the roots, which include it.
    fn outside(&self) -> (Series, bool) {
        match self.series(|sample| sample.outside_bytes) {
            private if !private.is_empty() => (private, true),
            _ => (self.series(|sample| sample.root_bytes), false),
        }
    }

    /// The time at which it begins.
    fn last_third(&self) -> f64 {
        let ends = self.samples.first().zip(self.samples.last());
        ends.map_or(0.0, |(first, last)| {
            last.seconds - (last.seconds - first.seconds) / 3.0
        })
    }
}

fn span(from: u64, to: u64) -> String {
    format!("from {} to {}", bytes(from), bytes(to))
}

fn heap_growth(span: String) -> Finding {
    let sentence = format!(
        "The leak is not bounded: the heap grew {span} and was still growing, though live data was \
         not. If the spared bytes grow with it, look at CGC_SPARE and at cgc's warnings; if not, \
         `cgc leaks` shows how much is fragmented."
    );
    (Kind::HeapGrows, sentence)
}

fn outside_growth(span: String, is_private: bool) -> Finding {
    let doubt = match is_private {
        true => "A runtime's heap that is still filling looks the same.",
        false => {
            "So far as this older log tells, shared buffers that are being filled look the same."
        }
    };
    let sentence = format!(
        "The growth is not bounded: memory outside cgc's heap, as in the program's own pools or \
         another allocator, grew {span} and was still growing; `cgc leaks` shows what maps it. {doubt}"
    );
    (Kind::OutsideGrows, sentence)
}
