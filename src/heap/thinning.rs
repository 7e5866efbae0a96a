//! Giving back the empty pages inside blocks that a few survivors keep in use.
//!
//! While blocks hold far more than is in use, a cursor goes round them. One that it finds twice
//! without a slot having been taken in between is not about to fill up again.

use super::block::Block;
use super::space::SMALL;
use super::span::Span;
use super::{arena, counters, slack, state};
use crate::base::relaxed::Word;
use crate::base::{Extent, MIB};
use crate::os::{PAGE, memory};

/// How many calls of [`advance`] make a round.
const STEPS: usize = 8;

static CURSOR: Word = Word::new(0);
/// The waste that was left after the last two rounds, which further ones would not lessen.
static SETTLED_WASTE: Word = Word::new(0);

/// The resident bytes of blocks and large objects beyond what is, or is `expected` to be, in use.
fn waste(expected: usize) -> usize {
    let resident = counters::used().saturating_sub(counters::THINNED.get());
    resident.saturating_sub(counters::in_use().max(expected))
}

/// Called now and then, with the size that the heap will reach before the next collection.
pub fn advance(expected: usize) {
    let waste = waste(expected);
    SETTLED_WASTE.set(SETTLED_WASTE.get().min(waste));
    let tolerated = (counters::in_use() / 4 + 4 * MIB).max(slack::small_reserve());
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
            |block| {
                if span.idle_rounds.replace(span.idle_rounds.get() + 1) == 1 {
                    thin(block);
                }
            },
        );
    }
    if step + 1 >= 2 * STEPS {
        CURSOR.set(0);
        SETTLED_WASTE.set(self::waste(expected));
    }
}

/// Thins every sparse block at once, and tells whether that gave anything back.
pub fn finish() -> bool {
    let before = counters::THINNED.get();
    for span in (0..).map_while(|id| SMALL.span_numbered(id)) {
        arena::while_locked(span, || is_sparse(span), thin);
    }
    counters::THINNED.get() > before
}

fn is_sparse(span: &Span) -> bool {
    span.taken.get() <= span.slots.get() / 4
}

fn thin(block: Block) {
    let (size, whole) = (block.shape().slot_bytes, SMALL.extent_of(block.span));
    let empty_runs = || {
        let mut rest = whole;
        core::iter::from_fn(move || {
            // SAFETY: the range lies in the block, and starts at a slot.
            let run = (!rest.is_empty()).then(|| unsafe { state::available_start(rest) })?;
            rest.start = run.end + size;
            Some(run.shrink_to(PAGE))
        })
    };
    block
        .span
        .empty_eighths
        .set(block.cells().find_empty_eighths());
    let pages = empty_runs().map(Extent::len).sum::<usize>() / PAGE;
    if pages > block.span.thinned.get().into() {
        SMALL.withdraw_huge_advice();
        for run in empty_runs().filter(|run| !run.is_empty()) {
            // SAFETY: no slot on these pages is taken, and none can be while the arena is locked.
            // The kernel refuses pages that are locked, and those may stay.
            let _ = unsafe { memory::advise(run, libc::MADV_DONTNEED) };
        }
        block.forget_thinning();
        block.span.thinned.set(pages as u8);
        counters::THINNED.add(pages * PAGE);
    }
}
