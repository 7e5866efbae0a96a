//! The process's one pacer: showing it the heap, and publishing its decisions for the paths that
//! cannot take its lock.

use crate::base::relaxed::{Flag, Word};
use crate::config::{self, Collector, Settings};
use crate::heap::{address_space, chunks, footprint, old, stale};
use crate::os::{Lock, clock, sandbox};
use crate::pace::{Pacer, Reason, Tuning, Usage, Wipe};
use crate::profile;
use crate::stats::Cycle;

pub(super) static PACER: Lock<Pacer> = Lock::new(Pacer::new());

struct Decisions {
    look_trigger: Word,
    stranded_trigger: Word,
    wipes_closely: Flag,
    wipes_everything: Flag,
}

static DECISIONS: Decisions = Decisions {
    look_trigger: Word::new(usize::MAX),
    stranded_trigger: Word::new(usize::MAX),
    wipes_closely: Flag::new(false),
    wipes_everything: Flag::new(false),
};

pub fn start() {
    let settings = config::get();
    let tuning = Tuning {
        growth_percent: settings
            .growth_percent
            .unwrap_or(Settings::MOST_GROWTH_PERCENT),
        goes_by_rate: settings.growth_percent.is_none(),
        max_heap: settings.max_heap,
        stress: settings.stress,
        spills_eagerly: settings.spill_eagerly,
    };
    if settings.collector != Collector::None {
        consult(|pacer, _| pacer.start(tuning));
    }
}

pub fn after_collection(reason: Reason, cycle: &Cycle) {
    if let Some(goal) = consult(|pacer, usage| pacer.after_collection(usage, reason, cycle)) {
        footprint::expect_growth_to(goal);
    }
}

pub fn consult<R>(ask: impl FnOnce(&mut Pacer, &Usage) -> R) -> R {
    let mut pacer = PACER.lock();
    let usage = Usage {
        // A sandbox may have taken the finer clock away.
        now: if sandbox::is_active() {
            clock::roughly_now()
        } else {
            clock::now()
        },
        in_use: footprint::in_use(),
        large_bytes: footprint::large_bytes(),
        spilled_bytes: chunks::used_bytes().iter().sum(),
        stranded_bytes: chunks::stranded_bytes(),
        mapping_limit: address_space::limit(),
        is_worker: old::parent().is_some(),
        is_only_sampled: profile::only_samples(),
    };
    let answer = ask(&mut pacer, &usage);
    footprint::TRIGGER.set(pacer.trigger());
    DECISIONS.look_trigger.set(pacer.look_trigger());
    DECISIONS.stranded_trigger.set(pacer.stranded_trigger());
    DECISIONS
        .wipes_everything
        .set(pacer.wipe() == Wipe::Everything);
    DECISIONS.wipes_closely.set(pacer.wipe() >= Wipe::Closely);
    stale::set_wiping(pacer.wipe() != Wipe::Nothing);
    answer
}

#[inline]
pub fn has_grown_enough() -> bool {
    footprint::in_use() > footprint::TRIGGER.get()
}

#[inline]
pub fn is_look_due() -> bool {
    footprint::in_use() > DECISIONS.look_trigger.get()
}

#[inline]
pub fn is_tidying_due() -> bool {
    chunks::stranded_bytes() > DECISIONS.stranded_trigger.get()
}

#[inline]
pub fn wipes_closely() -> bool {
    DECISIONS.wipes_closely.get()
}

#[inline]
pub fn wipes_everything() -> bool {
    DECISIONS.wipes_everything.get()
}
