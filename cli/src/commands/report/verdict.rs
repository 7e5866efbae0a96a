//! Whether a process's leak is bounded, judged from its history and said in a sentence.
//!
//! A program may grow while it starts. So the question is whether the last third of its history
//! still rises above what came before.

use super::timeline::Sample;
use crate::units::bytes;

const MIB: u64 = 1 << 20;
/// Fewer collections show no trend.
const LEAST_COLLECTIONS: usize = 3;
/// Every program loses a few blocks. A process that lost less than this has no leak to speak of.
const LEAST_LEAK: u64 = MIB;

/// A rise counts if it is above both so many bytes and one part in so many.
struct Noise {
    bytes: u64,
    one_in: u64,
}

const LIVE_NOISE: Noise = Noise {
    bytes: MIB / 2,
    one_in: 100,
};
/// The heap also moves with the collector's pacing, and with what it spares.
const HEAP_NOISE: Noise = Noise {
    bytes: 16 * MIB,
    one_in: 4,
};

/// From the least to the most in need of attention.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    NeverCollected,
    NoLeak,
    TooShort,
    Bounded,
    Off,
    HeapGrows,
    LiveGrows,
    Skipping,
}

/// What is known of one process.
pub struct History<'a> {
    pub samples: &'a [Sample],
    pub collector_is_off: bool,
    /// Since the last collection.
    pub skipped: u64,
    pub reclaimed_bytes: u64,
    pub peak_heap_bytes: u64,
}

/// Seconds and bytes, in the order of time.
type Series = Vec<(f64, u64)>;

impl History<'_> {
    pub fn judge(&self) -> (Kind, String) {
        let (reclaimed, peak) = (bytes(self.reclaimed_bytes), bytes(self.peak_heap_bytes));
        let live = self.series(|sample| sample.live_bytes);
        let heap = self.heap(&live);
        let grew = |series: &Series| {
            let (first, last) = (series[0].1, series[series.len() - 1].1);
            format!("grew from {} to {}", bytes(first), bytes(last))
        };
        let on_disk = match self.series(|sample| sample.spilled_bytes).last() {
            Some(&(_, spilled @ 1..)) => format!(", though {} of it is on disk", bytes(spilled)),
            _ => String::new(),
        };
        let kind = self.kind(&live, &heap);
        let sentence = match kind {
            Kind::Off => format!(
                "No leak is bounded, because the collector is off; the heap reached {peak}."
            ),
            Kind::Skipping => format!(
                "A leak is not bounded while collections are skipped, as the latest was; \
                 the heap reached {peak}."
            ),
            Kind::NeverCollected => format!(
                "No leak shows: the heap stayed within {peak}, and the log has no collection."
            ),
            Kind::TooShort => format!(
                "It takes {LEAST_COLLECTIONS} collections to tell whether a leak is bounded; \
                 so far cgc reclaimed {reclaimed}, and the heap reached {peak}."
            ),
            Kind::LiveGrows => format!(
                "The leak is not bounded: data that the program still points to {} and was still \
                 growing{on_disk}; `cgc leaks` shows where it is allocated.",
                grew(&live)
            ),
            Kind::HeapGrows => format!(
                "The leak is not bounded: the heap {} and was still growing, \
                 though live data was not.",
                grew(&heap)
            ),
            Kind::NoLeak => format!(
                "No leak shows: the heap stayed within {peak}, and held next to no garbage."
            ),
            Kind::Bounded => format!(
                "The leak is bounded: cgc reclaimed {reclaimed}, and the heap stayed within {peak}."
            ),
        };
        (kind, sentence)
    }

    fn kind(&self, live: &Series, heap: &Series) -> Kind {
        match live.len() {
            _ if self.collector_is_off => Kind::Off,
            // One skip among collections is made up for by the next attempt.
            collections if self.skipped > u64::from(collections > 0) => Kind::Skipping,
            0 => Kind::NeverCollected,
            1..LEAST_COLLECTIONS => Kind::TooShort,
            _ if still_rises(live, self.last_third(), &LIVE_NOISE) => Kind::LiveGrows,
            _ if still_rises(heap, self.last_third(), &HEAP_NOISE) => Kind::HeapGrows,
            _ if self.reclaimed_bytes < LEAST_LEAK => Kind::NoLeak,
            _ => Kind::Bounded,
        }
    }

    fn series(&self, measure: impl Fn(&Sample) -> Option<u64>) -> Series {
        let point = |sample: &Sample| Some((sample.seconds, measure(sample)?));
        self.samples.iter().filter_map(point).collect()
    }

    /// Between collections the heap also holds new garbage, so such samples count only where the
    /// last third has no other.
    fn heap(&self, live: &Series) -> Series {
        let last_third = self.last_third();
        let collected_late = live.last().is_some_and(|&(time, _)| time >= last_third);
        self.series(|sample| {
            (sample.live_bytes.is_some() || !collected_late).then_some(sample.heap_bytes)
        })
    }

    /// The time at which it begins.
    fn last_third(&self) -> f64 {
        let ends = self.samples.first().zip(self.samples.last());
        ends.map_or(0.0, |(first, last)| {
            last.seconds - (last.seconds - first.seconds) / 3.0
        })
    }
}

/// A spike that has passed is no rise: the series must end above its earlier peak, or, if it goes
/// up and down, have both its peaks and its troughs above the earlier ones.
fn still_rises(series: &Series, since: f64, noise: &Noise) -> bool {
    let (early, late) = series.split_at(series.partition_point(|&(time, _)| time < since));
    let range = |part: &[(f64, u64)]| {
        let values = || part.iter().map(|&(_, bytes)| bytes);
        values().min().zip(values().max())
    };
    let middle = &early[early.len() / 2..];
    let (Some((_, peak)), Some((trough, _)), Some((late_trough, late_peak))) =
        (range(early), range(middle), range(late))
    else {
        return false;
    };
    let exceeds =
        |new: u64, old: u64| new.saturating_sub(old) > noise.bytes.max(old / noise.one_in);
    exceeds(series[series.len() - 1].1, peak)
        || exceeds(late_peak, peak) && exceeds(late_trough, trough)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A collection each second, with so many MiB live and in the heap.
    fn kind_of(mebibytes: impl IntoIterator<Item = (u64, u64)>) -> Kind {
        let sample = |(second, (live, heap))| Sample {
            seconds: second as f64,
            heap_bytes: heap * MIB,
            live_bytes: Some(live * MIB),
            ..Sample::default()
        };
        let samples: Vec<_> = mebibytes.into_iter().enumerate().map(sample).collect();
        let history = History {
            samples: &samples,
            collector_is_off: false,
            skipped: 0,
            reclaimed_bytes: 100 * MIB,
            peak_heap_bytes: 0,
        };
        history.judge().0
    }

    fn with_live(live: impl Fn(u64) -> u64) -> Kind {
        kind_of((0..90).map(|second| (live(second), 2 * live(second))))
    }

    #[test]
    fn warming_up_swinging_and_a_spike_are_bounded() {
        assert_eq!(with_live(|_| 5), Kind::Bounded);
        assert_eq!(with_live(|second| second.min(50)), Kind::Bounded);
        assert_eq!(with_live(|second| 10 + second % 10 * 9), Kind::Bounded);
        let spike = |second| if second == 80 { 500 } else { 5 };
        assert_eq!(with_live(spike), Kind::Bounded);
    }

    #[test]
    fn growth_shows_when_it_is_slow_late_or_uneven() {
        assert_eq!(with_live(|second| 1000 + second), Kind::LiveGrows);
        assert_eq!(with_live(|second| second.max(70)), Kind::LiveGrows);
        let uneven = |second| second + (second + 1) % 2 * 40;
        assert_eq!(with_live(uneven), Kind::LiveGrows);
        let heap_alone = (0..90).map(|second| (5, 10 + 2 * second));
        assert_eq!(kind_of(heap_alone), Kind::HeapGrows);
    }

    #[test]
    fn two_collections_are_no_trend() {
        assert_eq!(kind_of([(1, 9), (90, 99)]), Kind::TooShort);
    }
}
