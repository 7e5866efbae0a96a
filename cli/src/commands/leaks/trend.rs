//! Tells growth from start-up, warming up and noise, by the shape of a quantity over time.
//!
//! The noise of a history is taken to be its largest fall, which covers both the program's own
//! churn and the error of sampling. The first quarter of a history may hold anything.

/// How a quantity keeps growing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Steady,
    /// At an even pace again, but a far lower one, as when the load falls or memory gets slow.
    Slowed,
    /// In a few steps, as an array does that is doubled.
    Stepwise,
}

#[derive(Clone, Copy, Debug)]
pub struct Trend {
    pub shape: Shape,
    /// What it has grown by, without what it took at start-up.
    pub bytes: i64,
    /// The levels between which to take its rate.
    pub from: usize,
    pub to: usize,
}

/// Growth must be worth so many samples.
const LEAST_SAMPLES: i64 = 6;
const LEAST_SLOTS: usize = 5;

/// The last level before a program tidies up, or else the last of all.
pub fn end_of_work(levels: &[i64]) -> usize {
    let last = levels.len() - 1;
    let mut top = levels[last];
    for &level in levels.iter().rev() {
        if level < top - top / 50 {
            break;
        }
        top = top.max(level);
    }
    let fall = top - levels[last];
    let last_above = |height| levels.iter().rposition(|&it| it >= height).unwrap_or(last);
    let (start, bottom) = (
        last_above(top - fall / 32),
        last_above(levels[last] + fall / 16),
    );
    // Freeing takes hardly longer than allocating did, and little comes after it.
    let is_tidying = fall > top / 10 && 9 * start >= 4 * last && 4 * bottom >= 3 * last;
    if is_tidying { start } else { last }
}

pub fn largest_fall(levels: &[i64]) -> i64 {
    let falls = levels.iter().scan(i64::MIN, |top, &level| {
        *top = level.max(*top);
        Some(*top - level)
    });
    falls.max().unwrap_or(0)
}

/// `grain` is the most that one sample stood for.
pub fn find(levels: &[i64], grain: i64) -> Option<Trend> {
    let (last, to) = (levels.len() - 1, end_of_work(levels));
    let start = levels.iter().position(|&it| it > levels[to] / 32)?;
    let start = start.saturating_sub(1);
    // What was given back is a passing phase, unless it took much of the run.
    let share = if to < last { 3 } else { 5 };
    let length = to.checked_sub(start)?;
    if length < LEAST_SLOTS.max(last / share) {
        return None;
    }
    let span = &levels[start..=to];
    let least = least_rise(span, grain);
    let shape = match () {
        () if is_steady(span, least) => Shape::Steady,
        () if is_stepwise(span, least) => Shape::Stepwise,
        () if has_only_slowed(span, least) => Shape::Slowed,
        () => return None,
    };
    let from = start + length.div_ceil(4);
    let whole = (levels[to] - levels[from]) * length as i64 / (to - from) as i64;
    // Growth is seldom quite even, and a small share of start-up data does no harm.
    let bytes = if whole > levels[to] / 3 * 2 {
        levels[to]
    } else {
        whole
    };
    (bytes > 0).then_some(Trend {
        shape,
        bytes,
        from,
        to,
    })
}

/// Where sampled blocks come and go, the level wanders by the root of their number. The largest fall
/// can by chance be far less than that, but it shows how much of the level turns over at all.
fn least_rise(span: &[i64], grain: i64) -> i64 {
    let (level, fall) = (span[span.len() - 1], largest_fall(&span[span.len() / 4..]));
    let wander = (2.0 * level as f64 * grain as f64).sqrt() as i64;
    (LEAST_SAMPLES * grain).max(3 * wander.min(fall))
}

/// It rose in both of the last quarters, and has not slowed to less than a quarter of its pace.
fn is_steady(span: &[i64], least: i64) -> bool {
    let at = |quarter: usize| (quarter * (span.len() - 1)).div_ceil(4);
    let top = |quarter| span[at(1)..=at(quarter)].iter().copied().fold(0, i64::max);
    let [second, third, fourth] = [2, 3, 4].map(|quarter| top(quarter) - top(quarter - 1));
    let noise = largest_fall(&span[at(1)..]);
    let rises = span[at(1)..].windows(2).filter(|it| it[1] > it[0]).count();
    rises >= 3
        && third > 0
        && third + fourth > least.max(noise + noise / 4)
        && fourth > noise / 4 * 3
        && 4 * fourth >= second.max(third)
}

/// It ends on a straight stretch, with at least a twelfth of its best pace. A cache that fills up
/// goes on bending instead.
fn has_only_slowed(span: &[i64], least: i64) -> bool {
    let last = span.len() - 1;
    let noise = largest_fall(&span[last / 4..]);
    (3.max(last / 10)..=last / 4).any(|half| {
        let gain = |to: usize| span[to] - span[to - half];
        let (earlier, later) = (gain(last - half), gain(last));
        let best = (last / 4 + half..=last).map(gain).fold(0, i64::max);
        // A burst may straddle the middle.
        let at = |quarter: usize| span[last - 2 * half + quarter * half / 2];
        let is_even = (0..4).all(|quarter| 16 * (at(quarter + 1) - at(quarter)) >= earlier + later);
        is_even
            && earlier.min(later) > least.max(noise)
            && 5 * later >= 4 * earlier
            && 12 * later >= best
    })
}

/// Its steps do not dwindle, and the next is not overdue.
fn is_stepwise(span: &[i64], least: i64) -> bool {
    let last = span.len() - 1;
    // An array and its copy may be seen together.
    let floor = |index: usize| span[index..].iter().copied().fold(i64::MAX, i64::min);
    let gain = span[last] - floor(last / 8);
    let steps = (1..=last).map(|index| (index, floor(index) - floor(index - 1)));
    let steps: Vec<_> = steps.filter(|step| step.1 > gain / 64).collect();
    let [.., _, (earlier, earlier_size), (latest, size)] = steps[..] else {
        return false;
    };
    let noise = largest_fall(&span[last / 4..]);
    gain > noise + noise / 4
        && span[last] - floor(last / 4) > least
        && floor(last * 3 / 4) - floor(last / 8) >= gain / 8
        && 2 * size >= earlier_size
        && 20 * latest >= 9 * last
        && last - latest <= 2 * (latest - earlier) + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    const FULL: f64 = 1e8;

    /// `curve` goes from the share of the time to a share of [`FULL`].
    fn trend_of(slots: usize, curve: impl Fn(f64) -> f64) -> Option<Trend> {
        let levels = (1..=slots).map(|slot| (FULL * curve(slot as f64 / slots as f64)) as i64);
        find(&Vec::from_iter([0].into_iter().chain(levels)), 0)
    }

    fn noise(time: f64) -> f64 {
        ((time * 12_345.678).sin() * 9876.5).fract()
    }

    fn doubled(time: f64) -> f64 {
        time.log2().ceil().exp2()
    }

    type Curve = fn(f64) -> f64;

    #[test]
    fn finds_growth_and_leaves_out_start_up_data() {
        let curves: [(&str, Curve, f64); 11] = [
            ("even", |t| t, 1.0),
            ("slowing", f64::sqrt, 0.67),
            ("slowed", |t| t.min(0.5 + (t - 0.5) / 7.0), 0.45),
            ("slowed late", |t| t.min(0.75 + (t - 0.75) / 7.0), 0.75),
            ("after start-up", |t| 1.0 + t / 10.0, 0.1),
            ("late", |t| (t - 0.6).max(0.0), 0.4),
            ("noisy", |t| t + noise(t) / 20.0, 1.0),
            ("freed at once", |t| if t < 1.0 { t } else { 0.0 }, 1.0),
            ("freed slowly", |t| (t / 0.6).min((1.0 - t) / 0.4), 1.0),
            ("just doubled", |t| doubled(t * 0.55), 1.0),
            ("about to double", |t| doubled(t * 0.98), 1.0),
        ];
        for (name, curve, expected) in curves {
            for slots in 32..=64 {
                let trend = trend_of(slots, curve).unwrap_or_else(|| panic!("{name}, {slots}"));
                let ratio = trend.bytes as f64 / FULL / expected;
                assert!((0.6..1.6).contains(&ratio), "{name}, {slots}: {ratio}");
            }
        }
    }

    #[test]
    fn finds_none_in_what_levels_off_or_comes_and_goes() {
        let curves: [(&str, Curve); 15] = [
            ("nothing", |_| 0.0),
            ("start-up", |_| 1.0),
            ("a full cache", |t| t.min(0.7)),
            ("a cache that fills ever more slowly", |t| {
                1.0 - (-6.0 * t).exp()
            }),
            ("a cache that is nearly full", |t| 1.0 - (-4.0 * t).exp()),
            ("a trickle after start-up", |t| {
                t.min(0.5 + (t - 0.5) / 50.0)
            }),
            ("a noisy cache", |t| t.min(0.4) + noise(t) / 50.0),
            ("a cache that is freed", |t| {
                if t < 0.97 { t.min(0.5) } else { 0.0 }
            }),
            ("a table that stopped doubling", |t| doubled(t.min(0.2))),
            ("batches", |t| (t * 3.99).fract()),
            ("batches beside start-up data", |t| {
                1.0 + (t * 5.99).fract() / 4.0
            }),
            ("one late buffer", |t| 1.0 + f64::from(t > 0.9)),
            ("one late burst", |t| 0.1 + t.clamp(0.83, 0.87) - 0.83),
            ("two late buffers", |t| {
                4.0 + f64::from(t > 0.85) + f64::from(t > 0.95)
            }),
            ("an early phase", |t| if t < 0.55 { t } else { 0.0 }),
        ];
        for (name, curve) in curves {
            for slots in 32..=64 {
                let trend = trend_of(slots, curve);
                assert!(trend.is_none(), "{name}, {slots}: {trend:?}");
            }
        }
    }

    #[test]
    fn a_sample_that_wanders_is_not_growth() {
        let samples = [0, 12, 12, 12, 8, 10, 12, 13, 14, 15, 16, 18, 19];
        let levels = samples.map(|count| count * 1000);
        assert!(find(&levels, 0).is_some() && find(&levels, 1000).is_none());
    }

    #[test]
    fn the_end_of_warming_up_does_not_make_steps_of_wandering() {
        let samples = [
            0, 90, 210, 340, 520, 660, 654, 654, 652, 655, 662, 673, 685, 670, 661, 666, 667, 670,
            694, 687, 692, 691, 686, 683, 680, 689, 688, 697, 711, 700, 694, 711, 701, 707,
        ];
        assert!(find(&samples.map(|count| count * 1000), 1000).is_none());
    }

    #[test]
    fn a_few_samples_are_not_growth() {
        let levels: Vec<_> = (0..=40).map(|slot| slot / 8 * 1000).collect();
        assert!(find(&levels, 0).is_some() && find(&levels, 1000).is_none());
    }
}
