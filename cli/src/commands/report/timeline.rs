//! A process's history in a bounded number of samples. When they run out, neighbours in time
//! merge and keep their larger values, so the plot of a long log still shows every spike.

const MAX_SAMPLES: usize = 400;

#[derive(Clone, Copy, Default)]
pub struct Sample {
    /// Since the Unix epoch.
    pub seconds: f64,
    pub heap_bytes: u64,
    /// Only collections measure this and the next five.
    pub live_bytes: Option<u64>,
    pub spared_bytes: Option<u64>,
    pub spilled_bytes: Option<u64>,
    pub root_bytes: Option<u64>,
    pub pause_seconds: Option<f64>,
    pub cycle_seconds: Option<f64>,
    pub rss_bytes: Option<u64>,
    /// Private and resident, but not the heap's. Not at an exit, when a program may have tidied up.
    pub outside_bytes: Option<u64>,
    pub descriptors: Option<u64>,
    /// Sums over the records that this sample stands for.
    pub reclaimed_bytes: u64,
    pub collections: u64,
    pub skipped: u64,
}

#[derive(Default)]
pub struct Timeline {
    samples: Vec<Sample>,
    /// A sample stands for everything up to this many seconds after it.
    resolution: f64,
}

impl Timeline {
    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }

    pub fn is_thinned(&self) -> bool {
        self.resolution > 0.0
    }

    pub fn push(&mut self, sample: Sample) {
        let place = self
            .samples
            .partition_point(|earlier| earlier.seconds <= sample.seconds);
        let before = self.samples[..place].last_mut();
        if !before.is_some_and(|before| before.absorb(&sample, self.resolution)) {
            self.samples.insert(place, sample);
        }
        while self.samples.len() > MAX_SAMPLES {
            let span = self.samples[MAX_SAMPLES].seconds - self.samples[0].seconds;
            let resolution = (self.resolution * 1.5)
                .max(span / MAX_SAMPLES as f64)
                .max(1e-6);
            self.samples
                .dedup_by(|later, earlier| earlier.absorb(later, resolution));
            self.resolution = resolution;
        }
    }
}

impl Sample {
    /// Takes in a later sample if it is near enough.
    fn absorb(&mut self, later: &Self, resolution: f64) -> bool {
        let is_near = later.seconds - self.seconds < resolution;
        if is_near {
            self.heap_bytes = self.heap_bytes.max(later.heap_bytes);
            for (mine, theirs) in [
                (&mut self.live_bytes, later.live_bytes),
                (&mut self.spared_bytes, later.spared_bytes),
                (&mut self.spilled_bytes, later.spilled_bytes),
                (&mut self.root_bytes, later.root_bytes),
                (&mut self.rss_bytes, later.rss_bytes),
                (&mut self.outside_bytes, later.outside_bytes),
                (&mut self.descriptors, later.descriptors),
            ] {
                *mine = theirs.max(*mine);
            }
            self.collections += later.collections;
            self.skipped += later.skipped;
            for (mine, theirs) in [
                (&mut self.pause_seconds, later.pause_seconds),
                (&mut self.cycle_seconds, later.cycle_seconds),
            ] {
                if theirs > *mine {
                    *mine = theirs;
                }
            }
            self.reclaimed_bytes = self.reclaimed_bytes.saturating_add(later.reclaimed_bytes);
        }
        is_near
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stays_bounded_and_keeps_a_spike() {
        let mut timeline = Timeline::default();
        for step in 0..100_000 {
            timeline.push(Sample {
                seconds: step as f64,
                heap_bytes: if step == 31_337 { 900 } else { 1 },
                reclaimed_bytes: 1,
                ..Sample::default()
            });
        }
        let samples = timeline.samples();
        assert!((MAX_SAMPLES / 4..=MAX_SAMPLES).contains(&samples.len()));
        let spike = samples.iter().find(|sample| sample.heap_bytes == 900);
        assert!((30_000.0..=31_337.0).contains(&spike.unwrap().seconds));
        let reclaimed = samples.iter().map(|sample| sample.reclaimed_bytes);
        assert_eq!(reclaimed.sum::<u64>(), 100_000);
    }
}
