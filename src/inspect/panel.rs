//! The panel that `cgc_abi::panel` describes. It points at the counters where they are, so keeping it up to
//! date costs nothing.

use crate::base::Address;
use crate::base::relaxed::{U8, Word};
use crate::config::{self, FreeMode, Pointers, Settings, Stats};
use crate::heap::{chunks, footprint};
use crate::os::{confinement, sandbox, tls};
use crate::roots::skip;
use crate::stats::counters::{COUNTS, LAST};
use crate::stats::last_skip;
use cgc_abi::panel::{
    Figure, LANDING_STACK_BYTES, MAGIC, TEXT_BYTES, Term, VERSION, setting, word,
};
use core::sync::atomic::{Ordering::Release, fence};

pub static PANEL: [Word; word::END] = {
    let mut words = [const { Word::new(0) }; word::END];
    words[word::MAGIC] = Word::new(MAGIC as usize);
    words[word::VERSION] = Word::new(VERSION as usize);
    words
};

/// Each figure, with the counters that add up to it and those to take from that.
static FIGURES: &[(Figure, &[&Word], &[&Word])] = &[
    (Figure::Collections, &[&COUNTS.collections], &[]),
    (Figure::SkippedCollections, &[&COUNTS.skipped], &[]),
    (Figure::InvalidFrees, &[&COUNTS.invalid_frees], &[]),
    (Figure::TotalPause, &[&COUNTS.total_pause], &[]),
    (Figure::MaxPause, &[&COUNTS.max_pause], &[]),
    (Figure::Live, &[&LAST.live], &[]),
    (Figure::Spared, &[&LAST.spared], &[]),
    (Figure::Reclaimed, &[&COUNTS.reclaimed], &[]),
    (Figure::Heap, &footprint::ADDED, &footprint::SUBTRACTED),
    (Figure::PeakHeap, &[&footprint::PEAK.bytes], &[]),
    (Figure::PauseCalls, &[&COUNTS.suspensions], &[]),
    (Figure::Spilled, &chunks::ADDED, &chunks::SUBTRACTED),
    (Figure::Disabled, &[&skip::DISABLED], &[]),
    (Figure::SeenFilters, &[&confinement::FILTERS.seen], &[]),
    (Figure::LastCycle, &[&LAST.length], &[]),
    (Figure::LastPause, &[&LAST.longest_pause], &[]),
    (Figure::Marking, &[&LAST.marking], &[]),
    (Figure::MarkingCause, &[&LAST.marking_cause], &[]),
];

// In `cshim/stop/visit.c`.
unsafe extern "C" {
    static cgc_landing_stack: [u8; LANDING_STACK_BYTES];
    fn cgc_visit();
}

/// Fills the panel in. Called once.
pub fn publish() {
    let terms = FIGURES.iter().flat_map(|&(figure, added, subtracted)| {
        let signed = added.iter().map(|it| (it, false));
        let signed = signed.chain(subtracted.iter().map(|it| (it, true)));
        signed.map(move |(&cell, sign)| {
            Term::new(figure, Address::of(cell).0 as u64, sign).0 as usize
        })
    });
    fill(word::TERMS, terms);
    publish_settings();
    let budgets = [
        tls::BUDGET.address_in(Address::NULL).0,
        tls::WIPING_BUDGET.address_in(Address::NULL).0,
    ];
    fill(word::BUDGETS, budgets);
    PANEL[word::LANDING_STACK].set(Address::of(&raw const cgc_landing_stack).0);
    PANEL[word::VISIT].set(cgc_visit as *const () as usize);
    PANEL[word::SANDBOX].set(Address::of(&sandbox::STATE).0);
    PANEL[word::SKIP_CAUSE].set(Address::of(last_skip::CAUSE.as_ptr()).0);
    fence(Release);
    PANEL[word::ADDRESS].set(Address::of(PANEL.as_ptr()).0);
}

/// For a copy of the process that the command is not to take for a program.
pub fn withdraw() {
    PANEL[word::ADDRESS].set(0);
}

fn fill(places: core::ops::Range<usize>, values: impl IntoIterator<Item = usize>) {
    (PANEL[places].iter().zip(values)).for_each(|(place, value)| place.set(value));
}

/// The last two of a setting's words.
type Value = [usize; 2];

fn publish_settings() {
    // Every field is named, so that a new setting is not forgotten here.
    let Settings {
        collector,
        free,
        growth_percent,
        marking,
        max_heap,
        stress,
        spare,
        spill,
        spill_max,
        spill_eagerly: _,
        stats,
        pointers,
        markers,
        keep,
        ledger: _,
    } = *config::get();
    let free = match free {
        FreeMode::Honor => "honor",
        FreeMode::Quarantine => "quarantine",
        FreeMode::Ignore => "ignore",
    };
    let pointers = match pointers {
        Pointers::Any => "any",
        Pointers::Aligned => "aligned",
    };
    let stats = match stats {
        Stats::Off => number(None),
        Stats::Summary => name("stderr"),
        Stats::File(path) => text(Some(path)),
    };
    let settings = [
        (c"collector", name(collector.name())),
        (c"free", name(free)),
        (
            c"growth",
            number(growth_percent.or(Some(Settings::MOST_GROWTH_PERCENT))),
        ),
        (c"marking", name(marking.name())),
        (c"max_heap", number(max_heap)),
        (c"stress", number(stress)),
        (c"spare", number(spare)),
        (c"spill", text(spill)),
        (c"spill_max", number(spill_max)),
        (c"stats", stats),
        (c"pointers", name(pointers)),
        (c"markers", number(markers)),
        (c"keep", text(keep)),
    ];
    let words = settings.map(|(name, [value, kind])| [Address::of(name.as_ptr()).0, value, kind]);
    fill(word::SETTINGS, words.into_iter().flatten());
}

fn number(value: Option<usize>) -> Value {
    let kind = value.map_or(setting::UNSET, |_| setting::NUMBER);
    [value.unwrap_or(0), kind as usize]
}

fn name(value: &'static str) -> Value {
    [Address::of(value.as_ptr()).0, value.len()]
}

/// Makes a copy, since the program may overwrite its environment.
fn text(value: Option<&[u8]>) -> Value {
    static COPIES: [U8; 3 * TEXT_BYTES] = [const { U8::new(0) }; 3 * TEXT_BYTES];
    static USED: Word = Word::new(0);
    let Some(value) = value else {
        return number(None);
    };
    let room = COPIES.get(USED.get()..).unwrap_or_default();
    let pairs = room.iter().zip(value).take(TEXT_BYTES);
    let length = pairs.len();
    pairs.for_each(|(to, &byte)| to.set(byte));
    USED.add(length);
    [Address::of(room.as_ptr()).0, length]
}
