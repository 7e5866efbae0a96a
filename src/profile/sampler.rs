//! Chooses the allocations to track when not all are, and what each stands for.
//!
//! Gaps between samples, in bytes, are exponentially distributed, so a block's chance depends on
//! its size alone and no rhythm in the program can hide it. Weighting each sample by the inverse
//! of that chance makes the totals unbiased. The mean gap follows the clock, to hold the cost to a
//! small share of the run: a program that allocates little has every block tracked.

use crate::base::MIB;
use crate::base::hash::mix;
use crate::os::clock::MICROSECOND;

/// A sample costs up to three microseconds, in a deep stack whose rules have left the cache.
const TIME_PER_SAMPLE: u64 = 50 * MICROSECOND;
/// A short run needs all the samples it can get, and a long one has plenty. So each time that so
/// many have been taken, the time for one has grown by as much again, up to this factor.
const PLENTY: u64 = 16_384;
const MOST_THRIFT: u64 = 4;
/// How many samples may be taken ahead of the clock.
const BURST: u64 = 16_384;
/// Once so many samples are kept...
const MANY_KEPT: usize = 65_536;
/// ...a new one is made to stand for about one part in so many of its site's bytes.
const PARTS_OF_SITE: usize = 8192;
const SMALLEST_MEAN: f64 = 64.0;
const LARGEST_MEAN: f64 = (4 * MIB) as f64;

pub struct Sampler {
    random: u64,
    /// Zero while every block is tracked.
    mean: f64,
    /// When the samples taken so far will have been paid for.
    paid_until: u64,
    last_sample: u64,
    /// Those that were chosen at random.
    taken: u64,
}

/// The next sample is of the block during which `bytes` more have been allocated.
#[derive(Clone, Copy, Default)]
pub struct Gap {
    pub bytes: usize,
    pub mean: usize,
}

impl Sampler {
    pub const fn new() -> Self {
        Self {
            random: 0,
            mean: 0.0,
            paid_until: 0,
            last_sample: 0,
            taken: 0,
        }
    }

    pub fn seed(&mut self, seed: u64) {
        self.random = seed;
    }

    /// Uniform in (0, 1].
    fn uniform(&mut self) -> f64 {
        self.random = self.random.wrapping_add(0xa076_1d64_78bd_642f);
        ((mix(mix(self.random, 0), 0) >> 11) + 1) as f64 / (1_u64 << 53) as f64
    }

    /// How many blocks a sampled one of `bytes` stands for, rounded at random to stay unbiased.
    pub fn weight(&mut self, bytes: usize, gap_mean: usize) -> u32 {
        if gap_mean == 0 {
            return 1;
        }
        let chance = one_minus_exp(bytes.max(1) as f64 / gap_mean as f64);
        (1.0 / chance + 1.0 - self.uniform()) as u32
    }

    /// The weight with which to keep a sample, which is zero for most of a large site's. So the
    /// samples of a leak grow only with its logarithm, however long it is watched.
    pub fn thin(&mut self, weight: u32, bytes: usize, site_bytes: usize, kept: usize) -> u32 {
        if kept < MANY_KEPT {
            return weight;
        }
        let stride = site_bytes / PARTS_OF_SITE / bytes.max(1).saturating_mul(weight as usize);
        let stride = stride.min((u32::MAX / weight) as usize) as u32;
        if stride <= 1 {
            return weight;
        }
        weight * stride * u32::from(self.uniform() * f64::from(stride) <= 1.0)
    }

    /// Notes that a sample was taken at time `now`.
    pub fn pace(&mut self, now: u64) {
        let waited = now.saturating_sub(core::mem::replace(&mut self.last_sample, now));
        self.paid_until = self.paid_until.max(now) + TIME_PER_SAMPLE;
        if self.paid_until > now + BURST * TIME_PER_SAMPLE {
            self.paid_until -= TIME_PER_SAMPLE;
            self.mean = self.mean.max(SMALLEST_MEAN);
        }
        if self.mean > 0.0 {
            self.taken += 1;
            let period = TIME_PER_SAMPLE * (PLENTY + self.taken).min(MOST_THRIFT * PLENTY) / PLENTY;
            // Steady when samples are on average `period` apart.
            let earliness = 1.0 - waited as f64 / period as f64;
            self.mean = (self.mean * (1.0 + earliness / 64.0).max(0.5)).min(LARGEST_MEAN);
        }
        if self.mean < SMALLEST_MEAN / 2.0 {
            self.mean = 0.0;
        }
    }

    pub fn next_gap(&mut self) -> Gap {
        let mean = self.mean as usize;
        if mean == 0 {
            return Gap::default();
        }
        Gap {
            bytes: (-ln(self.uniform()) * mean as f64) as usize + 1,
            mean,
        }
    }
}

/// `1 - e^-x`, which `core` lacks, to a part in a thousand.
fn one_minus_exp(x: f64) -> f64 {
    let small = x.min(32.0) / 256.0;
    let start = small * (1.0 - small / 2.0);
    (0..8).fold(start, |value, _| value * (2.0 - value))
}

/// The natural logarithm of a normal number, to five places.
fn ln(x: f64) -> f64 {
    let exponent = (x.to_bits() >> 52) as f64 - 1023.0;
    let mantissa = f64::from_bits(x.to_bits() & ((1 << 52) - 1) | 1.0_f64.to_bits());
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    let series = [9.0, 7.0, 5.0, 3.0, 1.0]
        .iter()
        .fold(0.0, |sum, odd| sum * ratio * ratio + 1.0 / odd);
    exponent * core::f64::consts::LN_2 + 2.0 * ratio * series
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Allocates the sizes in turn, `nanoseconds` apart. Gives the samples and the estimated counts.
    fn simulate(sizes: [usize; 3], rounds: u64, nanoseconds: u64) -> (u64, [u64; 3]) {
        let mut sampler = Sampler::new();
        let (mut gap, mut samples, mut estimates) = (Gap::default(), 0, [0; 3]);
        for step in 0..rounds * 3 {
            let kind = step as usize % 3;
            gap.bytes = gap.bytes.saturating_sub(sizes[kind]);
            if gap.bytes == 0 {
                samples += 1;
                estimates[kind] += u64::from(sampler.weight(sizes[kind], gap.mean));
                sampler.pace(step * nanoseconds);
                gap = sampler.next_gap();
            }
        }
        (samples, estimates)
    }

    #[test]
    fn a_fast_program_is_sampled_rarely_and_estimated_well() {
        let (samples, estimates) = simulate([32, 512, 4096], 2_000_000, 500);
        assert!(samples < 60_000, "{samples}");
        assert!(
            estimates
                .iter()
                .all(|count| count.abs_diff(2_000_000) < 200_000),
            "{estimates:?}"
        );
    }

    #[test]
    fn a_long_run_is_sampled_ever_more_rarely() {
        let (half_a_minute, _) = simulate([32, 512, 4096], 2_000_000, 5000);
        assert!(
            (150_000..200_000).contains(&half_a_minute),
            "{half_a_minute}"
        );
    }

    #[test]
    fn a_slow_or_short_program_is_counted_exactly() {
        assert_eq!(
            simulate([32, 512, 4096], 50_000, 60_000),
            (150_000, [50_000; 3])
        );
        assert_eq!(simulate([32, 512, 4096], 5000, 10), (15_000, [5000; 3]));
    }

    #[test]
    fn a_long_leak_keeps_few_samples_and_is_estimated_well() {
        const BLOCKS: usize = 5_000_000;
        let mut sampler = Sampler::new();
        let (mut kept, mut estimate) = (0, 0);
        for _ in 0..BLOCKS {
            let weight = sampler.thin(1, 240, estimate * 240, kept) as usize;
            (kept, estimate) = (kept + usize::from(weight > 0), estimate + weight);
        }
        assert!(kept < 2 * MANY_KEPT, "{kept}");
        assert!(estimate.abs_diff(BLOCKS) < BLOCKS / 30, "{estimate}");
        assert_eq!(sampler.thin(3, 240, MIB, kept), 3, "a small site beside it");
    }

    #[test]
    fn the_approximations_are_close() {
        for x in [1e-9, 0.003, 0.4, 1.0, 7.0, 1e6_f64] {
            assert!(
                (one_minus_exp(x) / -(-x).exp_m1() - 1.0).abs() < 1e-3,
                "{x}"
            );
            assert!((ln(x) - x.ln()).abs() < 1e-5, "{x}");
        }
    }
}
