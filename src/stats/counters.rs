//! Counting what happens, and reporting it as `CGC_STATS` asks.

use super::marking::{Obstacle, Way};
use super::{last_skip, log, summary, warning};
use crate::base::relaxed::{Flag, Word};
use crate::base::{Address, Mebibytes, Milliseconds};
use crate::heap::sweep::Census;
use crate::heap::{chunks, footprint};
use crate::roots::{SkipCause, Workload};
use cgc_abi::panel::Text;
use core::fmt;

/// Mirrors `struct cgc_stats` in `cgc.h`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Totals {
    pub collections: usize,
    pub skipped_collections: usize,
    pub live_bytes: usize,
    pub reclaimed_bytes: usize,
    pub heap_bytes: usize,
    pub peak_heap_bytes: usize,
    pub total_pause_ns: usize,
    pub max_pause_ns: usize,
    pub invalid_frees: usize,
    pub spared_bytes: usize,
    pub spilled_bytes: usize,
}

/// What one collection found.
#[derive(Clone, Copy, Default)]
pub struct Cycle {
    pub live_bytes: usize,
    /// Unreachable, and kept all the same.
    pub spared_bytes: usize,
    /// The part of those that is known to be in use.
    pub protected_bytes: usize,
    /// The part of the live bytes in pages that were never touched.
    pub untouched_bytes: usize,
    /// The part that is spilled.
    pub spilled_bytes: usize,
    pub reclaimed_bytes: usize,
    /// The most that the heap's objects may come to, or `usize::MAX`.
    pub heap_limit: usize,
    /// The growth during a cycle beside the program, which counts as live.
    pub unjudged_bytes: usize,
    /// It took in the spilled data.
    pub is_review: bool,
    pub way: Way,
    pub obstacle: Option<Obstacle>,
    /// From its start to its end, in nanoseconds.
    pub length: u64,
    pub census: Census,
    pub roots: Workload,
}

/// What one round of spilling did.
#[derive(Default)]
pub struct SpillRound {
    pub moved_bytes: usize,
    /// The size of all the files afterwards.
    pub file_bytes: usize,
    pub total_ns: usize,
    pause_ns: usize,
    max_pause_ns: usize,
}

impl SpillRound {
    pub fn note_pause(&mut self, nanoseconds: usize) {
        self.pause_ns += nanoseconds;
        self.max_pause_ns = self.max_pause_ns.max(nanoseconds);
    }
}

/// Over the life of the process.
pub struct Counts {
    /// Calls of `cgc_pause` that `cgc_resume` has not followed.
    pub suspensions: Word,
    pub collections: Word,
    pub skipped: Word,
    pub reclaimed: Word,
    pub total_pause: Word,
    pub max_pause: Word,
    pub invalid_frees: Word,
}

pub static COUNTS: Counts = Counts {
    suspensions: Word::new(0),
    collections: Word::new(0),
    skipped: Word::new(0),
    reclaimed: Word::new(0),
    total_pause: Word::new(0),
    max_pause: Word::new(0),
    invalid_frees: Word::new(0),
};

pub struct LastCollection {
    pub live: Word,
    pub spared: Word,
    pub length: Word,
    pub longest_pause: Word,
    pub marking: Word,
    pub marking_cause: Word,
}

pub static LAST: LastCollection = LastCollection {
    live: Word::new(0),
    spared: Word::new(0),
    length: Word::new(0),
    longest_pause: Word::new(0),
    marking: Word::new(0),
    marking_cause: Word::new(0),
};

pub fn totals() -> Totals {
    Totals {
        collections: COUNTS.collections.get(),
        skipped_collections: COUNTS.skipped.get(),
        live_bytes: LAST.live.get(),
        reclaimed_bytes: COUNTS.reclaimed.get(),
        heap_bytes: footprint::bytes(),
        peak_heap_bytes: footprint::peak_bytes(),
        total_pause_ns: COUNTS.total_pause.get(),
        max_pause_ns: COUNTS.max_pause.get(),
        invalid_frees: COUNTS.invalid_frees.get(),
        spared_bytes: LAST.spared.get(),
        spilled_bytes: chunks::used_bytes().iter().sum(),
    }
}

/// A forked child counts from zero.
pub fn reset() {
    let (all, last) = (&COUNTS, &LAST);
    let totals = [
        &all.collections,
        &all.skipped,
        &all.reclaimed,
        &all.total_pause,
        &all.max_pause,
        &all.invalid_frees,
    ];
    let latest = [
        &last.length,
        &last.longest_pause,
        &last.marking,
        &last.marking_cause,
    ];
    (totals.into_iter().chain(latest).chain(&PAUSES)).for_each(|it| it.set(0));
}

/// The sum and the longest of the pauses since the last collection ended.
static PAUSES: [Word; 2] = [const { Word::new(0) }; 2];

/// Counts a pause towards the collection that is under way.
pub fn note_pause(nanoseconds: usize) {
    COUNTS.total_pause.add(nanoseconds);
    PAUSES[0].add(nanoseconds);
    COUNTS.max_pause.raise_to(nanoseconds);
    PAUSES[1].raise_to(nanoseconds);
}

pub fn note_collection(cycle: &Cycle) {
    let [pause_ns, longest_ns] = PAUSES.each_ref().map(|it| it.replace(0));
    let (way, cause) = (cycle.way.name(), cycle.obstacle.map_or("", Obstacle::text));
    LAST.length.set(cycle.length as usize);
    LAST.longest_pause.set(longest_ns);
    LAST.marking.set(Text::of(way).0 as usize);
    LAST.marking_cause.set(Text::of(cause).0 as usize);
    let number = COUNTS.collections.add(1) + 1;
    last_skip::forget();
    // What came while the cycle ran beside the program may be garbage as well.
    let live_bytes = cycle.live_bytes.saturating_sub(cycle.unjudged_bytes);
    LAST.live.set(live_bytes);
    LAST.spared.set(cycle.spared_bytes);
    COUNTS.reclaimed.add(cycle.reclaimed_bytes);
    log::prepared_event(
        "collection",
        cycle.way == Way::Concurrent,
        &[
            ("number", &number),
            ("pause_ms", &Milliseconds(pause_ns)),
            ("max_pause_ms", &Milliseconds(longest_ns)),
            ("cycle_ms", &Milliseconds(cycle.length as usize)),
            ("marking", &format_args!("\"{way}\"")),
            ("marking_cause", &format_args!("\"{cause}\"")),
            ("review", &cycle.is_review),
            ("live_bytes", &live_bytes),
            ("spared_bytes", &cycle.spared_bytes),
            ("spilled_bytes", &totals().spilled_bytes),
            ("reclaimed_bytes", &cycle.reclaimed_bytes),
            ("heap_bytes", &footprint::bytes()),
            ("root_bytes", &cycle.roots.bytes),
            ("threads", &cycle.roots.threads),
            ("invalid_frees", &COUNTS.invalid_frees.get()),
        ],
    );
}

pub fn note_spill(spill: &SpillRound) {
    COUNTS.total_pause.add(spill.pause_ns);
    COUNTS.max_pause.raise_to(spill.max_pause_ns);
    if spill.pause_ns > 0 {
        log::event(
            "spill",
            &[
                ("moved_bytes", &spill.moved_bytes),
                ("spilled_bytes", &totals().spilled_bytes),
                ("file_bytes", &spill.file_bytes),
                ("write_ms", &Milliseconds(spill.total_ns - spill.pause_ns)),
                ("total_pause_ms", &Milliseconds(spill.pause_ns)),
                ("max_pause_ms", &Milliseconds(spill.max_pause_ns)),
            ],
        );
    }
}

pub fn note_skipped(cause: SkipCause) {
    static WARNED_OF: Word = Word::new(0);
    COUNTS.skipped.add(1);
    if WARNED_OF.replace(WARNED_OF.get() | cause.bit()) & cause.bit() == 0 {
        let remedy = cause.remedy();
        warning::warn(format_args!("nothing is reclaimed while {cause}; {remedy}"));
    }
    log_skipped(cause);
}

/// Says what there is to say before `cause` ends both collecting and writing. Only a program that
/// has been seen to leak is warned: the others' output stays as it is on glibc.
pub fn note_last_words(cause: SkipCause) {
    // A sandbox often starts with a limit of zero on file sizes.
    log::stop_complaining();
    if COUNTS.reclaimed.get() > 0 {
        note_skipped(cause);
    } else {
        COUNTS.skipped.add(1);
        log_skipped(cause);
    }
    summary::write(&totals());
}

fn log_skipped(cause: SkipCause) {
    last_skip::note(cause);
    // Causes are our own words, which need no escaping.
    log::event(
        "skipped",
        &[
            ("cause", &format_args!("\"{cause}\"")),
            ("heap_bytes", &footprint::bytes()),
        ],
    );
}

#[cold]
pub fn note_invalid_free(address: Address) {
    static WARNED: Flag = Flag::new(false);
    COUNTS.invalid_frees.add(1);
    warning::warn_once(
        &WARNED,
        format_args!(
            "ignored a free of {:#x}, which was freed before, reclaimed as unreachable, or never allocated; later ones are only counted, and cgc check shows whether the program hides pointers",
            address.0
        ),
    );
}

pub fn note_exit() {
    let totals = totals();
    log::event(
        "exit",
        &[
            ("collections", &totals.collections),
            ("skipped_collections", &totals.skipped_collections),
            ("invalid_frees", &totals.invalid_frees),
            ("total_pause_ms", &Milliseconds(totals.total_pause_ns)),
            ("max_pause_ms", &Milliseconds(totals.max_pause_ns)),
            ("live_bytes", &totals.live_bytes),
            ("spared_bytes", &totals.spared_bytes),
            ("spilled_bytes", &totals.spilled_bytes),
            ("reclaimed_bytes", &totals.reclaimed_bytes),
            ("heap_bytes", &totals.heap_bytes),
            ("peak_heap_bytes", &totals.peak_heap_bytes),
        ],
    );
    summary::write(&totals);
}

impl fmt::Display for Totals {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (id, settings) = (crate::os::process::id(), crate::config::get());
        let (count, skipped) = (self.collections, self.skipped_collections);
        let [live, spared] = [self.live_bytes, self.spared_bytes].map(Mebibytes);
        let [reclaimed, spilled] = [self.reclaimed_bytes, self.spilled_bytes].map(Mebibytes);
        let [heap, peak] = [self.heap_bytes, self.peak_heap_bytes].map(Mebibytes);
        let [total, longest] = [self.total_pause_ns, self.max_pause_ns].map(Milliseconds);
        let collector = settings.collector.name();
        writeln!(out, "cgc: process {id}, collector {collector}")?;
        let mut row = |name: &str, text: fmt::Arguments| writeln!(out, "cgc:   {name:15}{text}");
        row(
            "collections",
            format_args!("{count} ({skipped} more skipped)"),
        )?;
        row("reclaimed", format_args!("{reclaimed}"))?;
        row("live", format_args!("{live} at the last collection"))?;
        row("spared", format_args!("{spared} at the last collection"))?;
        row("heap", format_args!("{heap} now, {peak} at its peak"))?;
        if settings.spill.is_some() {
            row("spilled", format_args!("{spilled} of that now"))?;
        }
        row(
            "pauses",
            format_args!("{total} ms in all, {longest} ms at most"),
        )?;
        row("invalid frees", format_args!("{}", self.invalid_frees))
    }
}
