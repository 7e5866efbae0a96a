//! What one cycle is to do, decided once as its pause begins.

use super::collectors::Collector;
use super::gauge::Gauge;
use super::pacing;
use crate::arch::cpu;
use crate::base::Stopped;
use crate::config;
use crate::heap::old;
use crate::mark::Options;
use crate::os::{fork, process};
use crate::pace::{Pacer, Reason};
use crate::profile::{self, Mode};

const MOST_MARKERS: usize = 16;

pub struct Plan {
    pub reason: Reason,
    pub collector: &'static dyn Collector,
    pub marking: Options,
    /// A forked child is to take the heap that it inherited for its own.
    pub adopts: bool,
    /// The garbage is only looked at.
    pub is_dry_run: bool,
    /// Whatever brought this cycle, `cgc check` asks what an ordinary one would spare.
    pub spares_as_usual: bool,
    /// A program that is only observed stays as it is. A service that is sampled still needs its bound.
    pub may_spill: bool,
    pub poisons: bool,
}

impl Plan {
    pub fn new(
        stopped: &Stopped,
        reason: Reason,
        collector: &'static dyn Collector,
        gauge: &mut Gauge,
    ) -> Self {
        let (settings, profile) = (config::get(), profile::mode());
        let (is_large, wants_old_garbage) = pacing::consult(|pacer, usage| {
            (
                Pacer::is_worth_sharing(usage),
                pacer.wants_old_garbage(reason),
            )
        });
        let markers = settings.markers.unwrap_or_else(|| match is_large {
            true => process::processors()
                .min(gauge.processors(stopped))
                .min(MOST_MARKERS),
            false => 1,
        });
        Self {
            reason,
            collector,
            marking: Options {
                pointers: settings.pointers,
                markers,
                wide_vectors: cpu::has_wide_vectors(),
            },
            adopts: old::parent().is_some_and(|parent| {
                wants_old_garbage || profile.is_some() || parent != fork::parent()
            }),
            is_dry_run: profile::is_dry_run(),
            spares_as_usual: profile == Some(Mode::Check),
            may_spill: profile.is_none() || !profile::is_dry_run(),
            poisons: settings.stress.is_some(),
        }
    }
}
