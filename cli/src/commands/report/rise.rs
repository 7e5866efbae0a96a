//! Whether a quantity in a log keeps growing.
//!
//! A program may grow while it starts. So the question is whether the last third of its history
//! still rises above what came before, and by more than one step.

/// Seconds and an amount, in the order of time.
pub type Series = Vec<(f64, u64)>;

/// A rise counts if it is above both so much and one part in so many.
pub struct Noise {
    pub amount: u64,
    pub one_in: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rise {
    None,
    /// From one level to another, as when the load changes.
    Step {
        from: u64,
        to: u64,
        has_settled: bool,
    },
    Ongoing,
}

/// So many records make a level.
const LEVEL: usize = 3;

/// The last third begins at `since`.
pub fn of(series: &Series, since: f64, noise: &Noise) -> Rise {
    match series.len() >= LEVEL && still_rises(series, since, noise) {
        true => (step(series).or_else(|| end_of_start(series))).unwrap_or(Rise::Ongoing),
        false => Rise::None,
    }
}

/// By the last third of its own records, whenever those ended.
pub fn at_its_end(series: &Series, noise: &Noise) -> Rise {
    match series[..] {
        [(start, _), .., (end, _)] => of(series, end - (end - start) / 3.0, noise),
        _ => Rise::None,
    }
}

/// A spike that has passed is no rise: the series must end above its earlier peak, or, if it goes
/// up and down, have both its peaks and its troughs above the earlier ones.
fn still_rises(series: &Series, since: f64, noise: &Noise) -> bool {
    let (early, late) = series.split_at(series.partition_point(|&(time, _)| time < since));
    let range = |part: &[(f64, u64)]| {
        let values = || part.iter().map(|&(_, amount)| amount);
        values().min().zip(values().max())
    };
    let middle = &early[early.len() / 2..];
    let (Some((_, peak)), Some((trough, _)), Some((late_trough, late_peak))) =
        (range(early), range(middle), range(late))
    else {
        return false;
    };
    let exceeds =
        |new: u64, old: u64| new.saturating_sub(old) > noise.amount.max(old / noise.one_in);
    exceeds(series[series.len() - 1].1, peak)
        || exceeds(late_peak, peak) && exceeds(late_trough, trough)
}

/// Of all that came after the first third, four fifths came at once, and after a level stretch.
fn step(series: &Series) -> Option<Rise> {
    let (start, end) = (series[0].0, series[series.len() - 1].0);
    let settled = series.partition_point(|it| it.0 <= start + (end - start) / 3.0);
    let after = &series[settled.saturating_sub(1)..];
    let (from, to) = (after[0].1, after.iter().map(|it| it.1).max()?);
    let tenth = (to - from) / 10;
    let foot = after.iter().position(|it| it.1 > from + tenth)?;
    let top = after.iter().position(|it| it.1 >= to - tenth)?;
    let is_sudden = top <= foot + 1 || after[top].0 - after[foot].0 <= (end - start) / 10.0;
    let has_settled = after.len() - top >= LEVEL;
    // Without a level after it, only a single jump differs from growth that began late.
    let is_step = is_sudden && (has_settled || top == foot && foot >= LEVEL);
    is_step.then_some(Rise::Step {
        from,
        to,
        has_settled,
    })
}

/// The rise in a second.
pub fn pace(from: (f64, u64), to: (f64, u64)) -> f64 {
    to.1.saturating_sub(from.1) as f64 / (to.0 - from.0)
}

/// A last record that comes long after a quick start-up may show no more than the rest of that.
fn end_of_start(series: &Series) -> Option<Rise> {
    let [first, .., before, last] = series[..] else {
        return None;
    };
    let is_far = last.0 - before.0 > before.0 - first.0;
    (is_far && pace(before, last) < pace(first, before) / 10.0).then_some(Rise::Step {
        from: before.1,
        to: last.1,
        has_settled: false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rise_of(amount: impl Fn(u64) -> u64) -> Rise {
        let series = Vec::from_iter((0..90).map(|second| (second as f64, amount(second))));
        of(
            &series,
            60.0,
            &Noise {
                amount: 0,
                one_in: 100,
            },
        )
    }

    #[test]
    fn warming_up_swinging_and_a_spike_are_no_rise() {
        assert_eq!(rise_of(|_| 5), Rise::None);
        assert_eq!(rise_of(|second| second.min(50)), Rise::None);
        assert_eq!(rise_of(|second| 10 + second % 10 * 9), Rise::None);
        assert_eq!(
            rise_of(|second| if second == 80 { 500 } else { 5 }),
            Rise::None
        );
    }

    #[test]
    fn growth_shows_when_it_is_slow_late_uneven_or_in_steps() {
        assert_eq!(rise_of(|second| 1000 + second), Rise::Ongoing);
        assert_eq!(rise_of(|second| second.max(70)), Rise::Ongoing);
        assert_eq!(rise_of(|second| second.max(85)), Rise::Ongoing);
        assert_eq!(
            rise_of(|second| second + (second + 1) % 2 * 40),
            Rise::Ongoing
        );
        assert_eq!(rise_of(u64::next_power_of_two), Rise::Ongoing);
    }

    #[test]
    fn one_step_is_no_trend() {
        let step = |has_settled| Rise::Step {
            from: 10,
            to: 90,
            has_settled,
        };
        assert_eq!(
            rise_of(|second| 10 + 20 * (second.clamp(70, 74) - 70)),
            step(true)
        );
        assert_eq!(
            rise_of(|second| if second < 89 { 10 } else { 90 }),
            step(false)
        );
    }
}
