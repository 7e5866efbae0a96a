//! Where blocks come from: `CGC_KEEP`, and the library's side of `cgc check` and `cgc leaks`.
//!
//! All of it hangs off the cold path of allocation, which the thread's budget steers into: a
//! budget of zero shows every allocation, a random one takes a sample. A tracked block is flagged,
//! so its `free` comes here too. After each marking, tracked blocks that were not reached are
//! counted as lost at their allocation sites, in a ledger that the command reads. `growth` adds
//! what is needed to explain the memory that is not lost.

mod blocks;
mod callers;
mod elf;
mod fingerprint;
mod growth;
mod keep;
mod ledger;
pub mod life;
mod modules;
mod outside;
mod sampler;
mod sites;
mod tracked;
mod tripwires;

pub use cgc_abi::ledger::Mode;
pub use growth::PageSource;

use crate::base::relaxed::{Flag, U8};
use crate::base::text::{Shown, Text};
use crate::base::{Address, Extent, KIB};
use crate::config;
use crate::heap::Object;
use crate::heap::state::Flags;
use crate::mark::Condemned;
use crate::os::{Errno, Guard, Lock, PAGE, clock, thread, tls};
use crate::roots::{Roots, SkipCause, declared};
use crate::stats::warning;
use blocks::{Start, Tracker, Weight};
use cgc_abi::ledger::header;
use core::fmt::Display;
use growth::Growth;
use sites::{SiteId, Sites, Stack};

/// How much of a new block is cleared, lest its last user's pointers hide a leak.
const CLEARED_BYTES: usize = 64 * KIB;

/// A [`Mode`], or zero while there is no ledger.
static MODE: U8 = U8::new(0);
static KEEPING: Flag = Flag::new(false);
static DRY: Flag = Flag::new(false);
static TRACKER: Lock<Tracker> = Lock::new(Tracker::new());

/// Acts on the settings. Called once.
#[inline]
pub fn start() {
    let settings = config::get();
    settings.keep.map(start_keeping);
    settings.ledger.map(start_profiling);
}

#[cold]
#[inline(never)]
fn start_keeping(list: &[u8]) {
    match keep::start(list) {
        Ok(()) => KEEPING.set(true),
        Err(error) => give_up(
            format_args!("CGC_KEEP cannot be applied ({error})"),
            "name fewer entries, or raise the program's memory limits",
        ),
    }
}

#[cold]
#[inline(never)]
fn start_profiling(path: &[u8]) {
    let mut name = Text::<PAGE>::new();
    name.push(path);
    match ledger::open(name.as_c_str()) {
        Ok(mode) => {
            TRACKER.lock().start(mode, Start::WithProcess);
            TRACKER.lock().publish_modules();
            life::start();
            DRY.set(DRY.get() || ledger::get(header::RECLAIM) == 0);
            MODE.set(mode as u8);
        }
        Err(error) => give_up(
            format_args!(
                "CGC_TRACE={} is not the ledger of a running cgc check or cgc leaks ({error})",
                Shown(path)
            ),
            "unset it",
        ),
    }
}

/// Starts profiling in a process that has been running without, and returns the address of its ledger.
/// Threads take part from the next marking on. No collection may be under way.
pub fn attach(mode: Mode) -> Result<Address, Errno> {
    let mut tracker = TRACKER.lock();
    // A thread may have been on its way to the tracker as the last profile ended.
    *tracker = Tracker::new();
    let ledger = ledger::create(mode)?;
    tracker.start(mode, Start::Attaching);
    MODE.set(mode as u8);
    Ok(ledger)
}

/// Undoes [`attach`], and gives back the memory: all that one profile knows lies in the tracker and
/// the ledger. Blocks keep their flag, which only sends their `free` down the cold path.
pub fn detach() {
    MODE.set(0);
    unless_interrupted(|| {
        let mut tracker = TRACKER.lock();
        *tracker = Tracker::new();
        ledger::discard();
    });
}

fn give_up(cause: core::fmt::Arguments, remedy: &str) {
    reclaim_nothing();
    warning::warn(format_args!("{cause}, so nothing is reclaimed; {remedy}"));
}

/// Whether allocations are to be shown to [`allocated`].
#[inline(always)]
pub fn is_on() -> bool {
    KEEPING.get() || is_profiling()
}

pub fn mode() -> Option<Mode> {
    [Mode::Check, Mode::Sample, Mode::Exact]
        .into_iter()
        .find(|&mode| mode as u8 == MODE.get())
}

#[inline(always)]
pub fn is_profiling() -> bool {
    MODE.get() != 0
}

fn is_sampling() -> bool {
    mode() == Some(Mode::Sample)
}

/// Whether [`remapped`] and [`thread_created`] are to be called.
pub fn follows_growth() -> bool {
    mode().is_some_and(|mode| mode != Mode::Check)
}

/// Whether a collection must pardon what it did not reach.
pub fn is_dry_run() -> bool {
    DRY.get()
}

pub fn only_samples() -> bool {
    is_sampling() && DRY.get()
}

pub fn reclaim_nothing() {
    DRY.set(true);
}

/// For when there can be no more collections, and our system calls may be forbidden.
pub fn stop() {
    reclaim_nothing();
    KEEPING.set(false);
    if MODE.replace(0) != 0 {
        note_skipped(&SkipCause::Sandbox);
        life::stop();
    }
}

/// Whether this is a signal handler that has interrupted the tracker. Handlers that allocate or
/// exit are wrong, but common, and on glibc they mostly get away with it.
#[inline(always)]
pub fn is_interrupted() -> bool {
    tls::IN_TRACKER.get() != 0
}

#[inline(always)]
fn unless_interrupted<R>(body: impl FnOnce() -> R) -> Option<R> {
    (!is_interrupted()).then(|| {
        tls::IN_TRACKER.set(1);
        let result = body();
        tls::IN_TRACKER.set(0);
        result
    })
}

/// Counts `bytes` of this thread's budget towards its next sample.
#[inline]
pub fn note_spent(bytes: usize) {
    tls::SAMPLE_GAP.set(tls::SAMPLE_GAP.get().saturating_sub(bytes));
}

/// The most that this thread may allocate unseen.
#[inline]
pub fn budget() -> usize {
    if !is_on() {
        return usize::MAX;
    }
    // The gap ran out, but not on a new block.
    if tls::SAMPLE_GAP.get() == 0 && tls::SAMPLE_MEAN.get() > 0 {
        unless_interrupted(|| TRACKER.lock().draw_gap());
    }
    if KEEPING.get() {
        0
    } else {
        tls::SAMPLE_GAP.get()
    }
}

/// Takes note of a new block, which it may exchange for another. Like those below, tells whether it
/// is time for a marking.
pub fn allocated(object: &mut Object, size: usize, is_new_code: bool) -> bool {
    keep_if_named(*object);
    // The first blocks of each origin are few, and heads and holders are often among them.
    let is_first = is_new_code && is_sampling() && tls::SAMPLE_MEAN.get() > 0;
    if !is_profiling() || tls::SAMPLE_GAP.get() > 0 && !is_first {
        return false;
    }
    if !is_sampling() && object.extent.len() <= CLEARED_BYTES {
        // SAFETY: the program has not been given the block yet.
        unsafe { Extent::new(object.extent.start, object.usable_size()).fill(0) };
    }
    let kept = object.flags().only(Flags::KEPT);
    let is_due = track(
        object,
        size,
        if is_first {
            Weight::One
        } else {
            Weight::OfSample
        },
    );
    object.add_flags(kept);
    is_due
}

/// Takes note of a `realloc` that left the block where it was.
pub fn resized(mut object: Object, size: usize, has_new_pages: bool) -> bool {
    keep_if_named(object);
    if !is_profiling() {
        false
    } else if has_new_pages || !is_sampling() {
        // Such a block may come to be of any size without ever being allocated, so none is missed.
        track(&mut object, size, Weight::One)
    } else {
        if object.flags().has(Flags::TRACKED) {
            unless_interrupted(|| TRACKER.lock().resize(object.extent.start, size));
        }
        false
    }
}

pub fn freed(object: Object) -> bool {
    object.flags().has(Flags::TRACKED)
        && unless_interrupted(|| TRACKER.lock().remove(object.extent.start)) == Some(true)
}

/// Takes note that the pages of `old` are gone, and that those of `new` have come. Either may be empty.
pub fn remapped(old: Extent, new: Extent, source: PageSource) {
    with_growth(!new.is_empty(), |growth, sites, site| {
        growth.note_pages(sites, old, site.map(|site| (new, site)), source);
    });
}

pub fn thread_created(control_block: Address) {
    with_growth(true, |growth, sites, site| {
        if let Some(site) = site {
            growth.note_thread(sites, control_block, site);
        }
    });
}

#[inline(never)]
fn with_growth(needs_site: bool, note: impl FnOnce(&mut Growth, &mut Sites, Option<SiteId>)) {
    unless_interrupted(|| {
        let mut stack = Stack::EMPTY;
        if needs_site {
            stack.capture();
            stack.note_outside_heap();
        }
        if let Some(mut tracker) = tracker_unless_stuck() {
            tracker.with_growth(needs_site.then_some(&stack), note);
        }
    });
}

/// For calls that take no lock on glibc. The program may have suspended the holder, or left it behind
/// in a bare `fork`, or the holder may wait for what this signal handler has interrupted. So the wait
/// ends, and later ones end at once.
fn tracker_unless_stuck() -> Option<Guard<'static, Tracker>> {
    static GAVE_UP: Flag = Flag::new(false);
    let patience = if GAVE_UP.get() { 0 } else { clock::SECOND / 5 };
    let tracker = TRACKER.lock_within(patience, || false);
    GAVE_UP.set(tracker.is_none());
    tracker
}

fn keep_if_named(object: Object) {
    if KEEPING.get() && unless_interrupted(keep::is_on_stack) != Some(false) {
        declared::keep(object);
    }
}

#[inline(never)]
fn track(object: &mut Object, size: usize, weight: Weight) -> bool {
    let is_due = unless_interrupted(|| {
        let mut stack = Stack::EMPTY;
        stack.capture();
        TRACKER
            .lock()
            .insert(object, size, &stack, weight, is_dry_run())
    });
    is_due == Some(true)
}

pub fn before_marking(roots: &Roots) {
    if is_profiling() {
        TRACKER.lock().before_marking(roots);
    }
}

/// Counts the tracked blocks that are garbage, and looks for what holds the others.
pub fn judge(roots: &Roots, garbage: &mut Condemned) {
    if is_profiling() {
        TRACKER.lock().judge(roots, garbage);
        life::note_seen();
    }
}

/// The collector must have done with reading the heap.
pub fn after_sparing(roots: &Roots, garbage: &Condemned) {
    if is_profiling() {
        TRACKER.lock().watch_lost(roots, garbage, is_dry_run());
    }
}

pub fn note_skipped(cause: &dyn Display) {
    ledger::add(header::SKIPPED, 1);
    life::note_unseen(cause);
}

/// Runs a marking that the schedule asked for, and tells the schedule what it cost.
pub fn timed(mark: impl FnOnce()) {
    let (started, before) = (clock::now(), life::processor_time());
    mark();
    let (now, worked) = (clock::now(), life::processor_time().saturating_sub(before));
    unless_interrupted(|| (TRACKER.lock().schedule).after_marking(started, now, worked as u64));
}

/// Runs `mark` if this process has blocks that no last marking has judged.
pub fn finish(is_final: bool, mark: impl FnOnce() -> bool) {
    // A child that no fork handler has seen may lack the threads that hold our locks.
    if !life::is_counted() && !thread::is_alone() {
        return;
    }
    if unless_interrupted(|| TRACKER.lock().prepare_last_marking()) != Some(true) {
        return;
    }
    if mark() {
        unless_interrupted(|| TRACKER.lock().finish(is_final));
    } else {
        life::note_unseen(&"collections were switched off");
    }
}

pub fn after_fork_in_child() {
    if is_profiling() {
        unless_interrupted(|| TRACKER.lock().disown());
        life::begin();
    }
}

/// Takes the locks of the tables that threads write to.
pub fn lock_all() {
    // A signal handler may call `mmap` meanwhile.
    tls::IN_TRACKER.set(tls::IN_TRACKER.get() + 1);
    keep::NAMED.raw.lock();
    TRACKER.raw.lock();
}

/// # Safety
/// Must follow [`lock_all`].
pub unsafe fn unlock_all() {
    // SAFETY: the caller's promise.
    unsafe {
        TRACKER.raw.unlock();
        keep::NAMED.raw.unlock();
    }
    tls::IN_TRACKER.set(tls::IN_TRACKER.get() - 1);
}
