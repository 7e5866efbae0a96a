//! Telling a program that still builds up its data from one that may have begun to leak.
//!
//! Marking a structure again and again as it grows is what a correct program pays most for. But
//! code that has allocated much and lost nothing is unlikely to start, and a leak mostly comes from
//! other code. So the origin of each allocation that ends a thread's budget is sampled. Those that
//! preceded a collection without garbage are *builders*.

use crate::base::relaxed::Word;
use crate::heap::origin::Origin;

const WORDS: usize = 64;

/// Sets of origins, by their low bits.
static BUILDERS: [Word; WORDS] = [const { Word::new(0) }; WORDS];
static SAMPLED: [Word; WORDS] = [const { Word::new(0) }; WORDS];
static OTHER_BYTES: Word = Word::new(0);

/// Takes `origin` to stand for the last `bytes` that were allocated.
pub(super) fn sample(origin: Origin, bytes: usize) {
    let (word, bit) = (origin.index() / 64 % WORDS, 1 << (origin.index() % 64));
    if BUILDERS[word].get() & bit == 0 {
        SAMPLED[word].or(bit);
        OTHER_BYTES.add(bytes);
    }
}

/// Whether hardly any of `growth` since the last collection can be from other origins than builders.
pub(super) fn explains(growth: usize) -> bool {
    OTHER_BYTES.get() <= growth / 8
}

pub(super) fn after_collection(found_garbage: bool) {
    for (builders, sampled) in BUILDERS.iter().zip(&SAMPLED) {
        let all = builders.get() | sampled.replace(0);
        builders.set(if found_garbage { 0 } else { all });
    }
    OTHER_BYTES.set(0);
}
