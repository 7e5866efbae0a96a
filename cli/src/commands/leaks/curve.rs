//! Bytes over time, as the page draws them.

/// Seconds since its process was first traced, and bytes.
pub type Curve = Vec<(f64, f64)>;

const POINTS: usize = 64;

/// `levels` above `floor`.
pub fn of(seconds: &[f64], levels: &[i64], floor: i64) -> Curve {
    let bytes = levels.iter().map(|&level| (level - floor).max(0) as f64);
    seconds.iter().copied().zip(bytes).collect()
}

/// One that ends early stays at its last level.
pub fn sum(mut curves: Vec<Curve>) -> Curve {
    if curves.len() <= 1 {
        return curves.pop().unwrap_or_default();
    }
    let ends = curves.iter().filter_map(|curve| Some(curve.last()?.0));
    let end = ends.fold(0.0, f64::max);
    let times = (0..=POINTS).map(|index| end * (index as f64 / POINTS as f64));
    let point = |time| (time, curves.iter().map(|curve| at(curve, time)).sum());
    times.map(point).collect()
}

fn at(curve: &Curve, time: f64) -> f64 {
    let next = curve.partition_point(|point| point.0 <= time);
    match (curve[..next].last(), curve.get(next)) {
        (Some(a), Some(b)) => a.1 + (b.1 - a.1) * (time - a.0) / (b.0 - a.0),
        (before, _) => before.map_or(0.0, |point| point.1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_ends_at_the_total() {
        let short = of(&[0.0, 1.0], &[0, 100], 0);
        let long = of(&[0.0, 2.0, 4.0], &[10, 30, 50], 10);
        let sum = sum(vec![short, long]);
        assert_eq!((sum[POINTS / 8], sum[POINTS]), ((0.5, 55.0), (4.0, 140.0)));
    }
}
