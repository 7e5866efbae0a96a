//! The process's one pacer: showing it the heap, and publishing its decisions for the paths that
//! cannot take its lock.

use crate::base::relaxed::{U8, Word};
use crate::config::{self, Collector, Settings};
use crate::heap::room::Care;
use crate::heap::{address_space, chunks, footprint, old};
use crate::os::{Lock, clock, sandbox};
use crate::pace::{Pacer, Reason, Tuning, Usage, Wipe};
use crate::profile;
use crate::stats::Cycle;

pub(super) static PACER: Lock<Pacer> = Lock::new(Pacer::new());

struct Decisions {
    trigger: Word,
    look_trigger: Word,
    stranded_trigger: Word,
    huge_page_bound: Word,
    wipe: U8,
}

static DECISIONS: Decisions = Decisions {
    trigger: Word::new(usize::MAX),
    look_trigger: Word::new(usize::MAX),
    stranded_trigger: Word::new(usize::MAX),
    huge_page_bound: Word::new(usize::MAX),
    wipe: U8::new(Wipe::Nothing as u8),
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
    DECISIONS.trigger.set(pacer.trigger());
    DECISIONS.look_trigger.set(pacer.look_trigger());
    DECISIONS.stranded_trigger.set(pacer.stranded_trigger());
    DECISIONS.huge_page_bound.set(pacer.huge_page_bound());
    DECISIONS.wipe.set(pacer.wipe() as u8);
    answer
}

#[inline]
pub fn has_grown_enough() -> bool {
    footprint::in_use() > DECISIONS.trigger.get()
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
pub fn wipe() -> Wipe {
    use Wipe::*;
    [Nothing, Reused, Closely, Everything][usize::from(DECISIONS.wipe.get() % 4)]
}

#[inline]
pub fn care() -> Care {
    Care {
        wipes: wipe() > Wipe::Nothing,
        takes_huge_pages: footprint::in_use() < DECISIONS.huge_page_bound.get(),
    }
}
