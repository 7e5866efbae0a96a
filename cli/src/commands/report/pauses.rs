//! How long collections took and stopped the program, and what to do about a long pause.

use std::fmt;

use hdrhistogram::Histogram;

use crate::marking::{LONG_PAUSE, Marking};
use crate::stats_log::Collection;
use crate::units::duration;

pub struct Pauses {
    /// The longest single stop of each collection.
    pub longest_of_each: Times,
    pub cycles: Times,
    /// Some collection was more than its pauses.
    pub has_run_beside: bool,
    pub most_roots_read_stopped: u64,
    /// That of the collection with the longest stop.
    worst: Option<Marking>,
}

impl Pauses {
    pub fn new() -> Self {
        Self {
            longest_of_each: Times::new(),
            cycles: Times::new(),
            has_run_beside: false,
            most_roots_read_stopped: 0,
            worst: None,
        }
    }

    pub fn add(&mut self, collection: &Collection) {
        let marking = collection.marking();
        if marking.as_ref().is_none_or(Marking::is_stopped) {
            let roots = collection.root_bytes.unwrap_or(0);
            self.most_roots_read_stopped = self.most_roots_read_stopped.max(roots);
        } else {
            self.has_run_beside = true;
        }
        if collection.longest_pause_ms() > self.longest_of_each.most_ms {
            self.worst = marking;
        }
        self.longest_of_each.add(collection.longest_pause_ms());
        self.cycles
            .add(collection.cycle_ms.unwrap_or(collection.pause_ms));
    }

    pub fn advice(&self) -> Option<String> {
        let longest = Some(self.longest_of_each.most_ms / 1e3).filter(|&it| it >= LONG_PAUSE)?;
        let start = format!("The longest pause, of {},", duration(longest));
        let Some(marking) = &self.worst else {
            return Some(format!(
                "{start} was under an older library. This one marks a large heap beside the program."
            ));
        };
        let cause = marking.cause.as_ref()?;
        let remedy = marking
            .remedy()
            .map_or(String::new(), |it| format!(" {it}"));
        // Then the estimate was wrong, and the cause explains nothing.
        (cause != cgc_abi::marking::cause::SHORT)
            .then(|| format!("{start} lasted for the marking, since {cause}.{remedy}"))
    }
}

pub struct Times {
    microseconds: Histogram<u64>,
    most_ms: f64,
}

impl Times {
    fn new() -> Self {
        Self {
            microseconds: Histogram::new_with_max(1 << 40, 3).expect("the bounds are valid"),
            most_ms: 0.0,
        }
    }

    fn add(&mut self, milliseconds: f64) {
        self.microseconds
            .saturating_record((milliseconds * 1e3).round() as u64);
        self.most_ms = self.most_ms.max(milliseconds);
    }
}

impl fmt::Display for Times {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [median, high, longest] = [0.5, 0.99, 1.0].map(|quantile| {
            let rounded_up = self.microseconds.value_at_quantile(quantile) as f64 / 1e6;
            let most = self.most_ms / 1e3;
            duration(if quantile < 1.0 {
                rounded_up.min(most)
            } else {
                most
            })
        });
        write!(
            out,
            "median {median}, 99th percentile {high}, longest {longest}"
        )
    }
}
