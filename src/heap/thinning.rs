//! Giving back the empty pages inside slabs that a few survivors keep in use.
//!
//! While slabs hold far more than is in use, a cursor goes round them. One that it finds twice
//! without a slot having been taken in between is not about to fill up again. A heap that is about
//! to outgrow its goal or a limit cannot wait for that, and is thinned at once.

use super::slab::Slab;
use super::space::SMALL;
use super::span::Span;
use super::{address_space, arena, counters, state};
use crate::base::relaxed::Word;
use crate::base::{Extent, KIB, MIB};
use crate::os::{PAGE, memory};

/// How many calls of [`advance`] make a round.
const STEPS: usize = 8;

static CURSOR: Word = Word::new(0);
/// The waste that was left after the last two rounds, which further ones would not lessen.
static SETTLED_WASTE: Word = Word::new(0);

/// The resident bytes of slabs and large objects beyond what is, or is `expected` to be, in use.
fn waste(expected: usize) -> usize {
    counters::occupied().saturating_sub(counters::in_use().max(expected))
}

/// Called now and then, with the size that the heap will reach before the next collection.
pub fn advance(expected: usize) {
    let waste = waste(expected);
    SETTLED_WASTE.adjust(|it| it.min(waste));
    let tolerated = (counters::in_use() / 4 + 4 * MIB).max(address_space::small_reserve());
    if CURSOR.get() == 0 && waste - SETTLED_WASTE.get().min(waste) <= tolerated {
        return;
    }
    let (step, spans) = (CURSOR.add(1), SMALL.span_count());
    let part = step % STEPS;
    for span in
        (spans * part / STEPS..spans * (part + 1) / STEPS).map_while(|id| SMALL.span_numbered(id))
    {
        arena::while_locked(
            span,
            || is_sparse(span) && span.idle_rounds.get() < 2,
            |slab| {
                if span.idle_rounds.replace(span.idle_rounds.get() + 1) == 1 {
                    thin(slab);
                }
            },
        );
    }
    if step + 1 >= 2 * STEPS {
        CURSOR.set(0);
        SETTLED_WASTE.set(self::waste(expected));
    }
}

/// Thins at once if the waste has grown by `1 / part` of what is in use. The sweep must have ended.
pub fn hasten(part: usize) {
    static LEFT: Word = Word::new(0);
    LEFT.adjust(|it| it.min(waste(0)));
    let tolerated = (counters::in_use() / part + 256 * KIB).max(address_space::small_reserve());
    if waste(0).saturating_sub(LEFT.get()) > tolerated {
        finish();
        LEFT.set(waste(0));
    }
}

/// Thins every slab that is half empty, and tells whether that gave anything back.
pub fn finish() -> bool {
    let before = counters::THINNED.get();
    for span in (0..).map_while(|id| SMALL.span_numbered(id)) {
        arena::while_locked(span, || span.taken.get() <= span.slots.get() / 2, thin);
    }
    counters::THINNED.get() > before
}

fn is_sparse(span: &Span) -> bool {
    span.taken.get() <= span.slots.get() / 4
}

fn thin(slab: Slab) {
    let (size, whole) = (slab.shape().slot_bytes, SMALL.extent_of(slab.span));
    let empty_runs = || {
        let mut rest = whole;
        core::iter::from_fn(move || {
            // SAFETY: the range lies in the slab, and starts at a slot.
            let run = (!rest.is_empty()).then(|| unsafe { state::available_start(rest) })?;
            rest.start = run.end + size;
            Some(run.shrink_to(PAGE))
        })
    };
    slab.span
        .empty_eighths
        .set(slab.cells().find_empty_eighths());
    let pages = empty_runs().map(Extent::len).sum::<usize>() / PAGE;
    if pages > slab.span.thinned.get().into() {
        SMALL.withdraw_huge_advice();
        for run in empty_runs().filter(|run| !run.is_empty()) {
            // SAFETY: no slot on these pages is taken, and none can be while the arena is locked.
            // The kernel refuses pages that are locked, and those may stay.
            let _ = unsafe { memory::advise(run, libc::MADV_DONTNEED) };
        }
        slab.forget_thinning();
        slab.span.thinned.set(pages as u8);
        counters::THINNED.add(pages * PAGE);
    }
}
