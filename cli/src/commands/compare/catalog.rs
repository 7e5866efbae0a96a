//! The workloads and collectors that can be compared, and their names on the command line.

use std::fmt;

use cgc_precise::{COLLECTORS, VARIANTS};

/// A program of `cli/workloads`.
#[derive(Debug, PartialEq)]
pub struct Workload {
    pub name: &'static str,
    pub summary: &'static str,
    pub rounds: u32,
    /// Enough for all but the timing. None if data lives on from round to round, so that no
    /// shorter run stands for the whole.
    pub short_rounds: Option<u32>,
    pub heap_words: &'static [usize],
}

pub static WORKLOADS: [Workload; 4] = [
    Workload {
        name: "tak",
        summary: "the Takeuchi function, with every frame on the heap",
        rounds: 1300,
        short_rounds: Some(12),
        heap_words: &[768, 4000, 250_000],
    },
    Workload {
        name: "nofib",
        summary: "naive Fibonacci, with every frame on the heap",
        rounds: 35,
        short_rounds: Some(1),
        heap_words: &[768, 250_000],
    },
    Workload {
        name: "trees",
        summary: "builds a tree while discarding subtrees",
        rounds: 10,
        short_rounds: Some(1),
        heap_words: &[30_000, 50_000, 100_000, 250_000, 1_000_000],
    },
    Workload {
        name: "rings",
        summary: "long-lived, mutated, cyclic data",
        rounds: 10,
        short_rounds: None,
        heap_words: &[50_000, 70_000, 125_000, 250_000, 1_000_000],
    },
];

/// What manages a workload's memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Collector {
    Precise(&'static str),
    /// libcgc.so with this `CGC_COLLECTOR`, under a program that never frees.
    Conservative(&'static str),
    /// No collector: the program frees. The baseline.
    Glibc,
}

impl Collector {
    pub fn defaults() -> impl Iterator<Item = Self> {
        let conservative = ["mark-sweep", "mark-dont-sweep"].map(Self::Conservative);
        COLLECTORS
            .map(Self::Precise)
            .into_iter()
            .chain(conservative)
            .chain([Self::Glibc])
    }

    pub fn all() -> impl Iterator<Item = Self> {
        Self::defaults().chain(VARIANTS.map(Self::Precise))
    }

    pub fn is_conservative(self) -> bool {
        matches!(self, Self::Conservative(_))
    }
}

impl fmt::Display for Collector {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Precise(name) => write!(formatter, "{name}"),
            Self::Conservative(name) => write!(formatter, "cgc-{name}"),
            Self::Glibc => write!(formatter, "glibc"),
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.name)
    }
}
