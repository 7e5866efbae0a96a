//! What follows when the program frees a spared block, and so shows that it hides pointers.

use crate::base::relaxed::Word;
use crate::config;
use crate::heap::Object;
use crate::heap::origin::Origin;
use crate::mark::Garbage;
use crate::stats::{self, warning};
use crate::unwind::Location;

/// A bit for each origin that is known to hide pointers. Its blocks are never reclaimed.
static PROTECTED: [Word; Origin::COUNT / 64] = [const { Word::new(0) }; Origin::COUNT / 64];
/// The calls to warn of. Several origins may share one, and a few names are enough.
static CALLS: [Word; 8] = [const { Word::new(0) }; 8];
static WARNED: Word = Word::new(0);

fn bit_of(origin: Origin) -> (&'static Word, usize) {
    (&PROTECTED[origin.index() / 64], 1 << (origin.index() % 64))
}

pub fn is_protected(origin: Origin) -> bool {
    bit_of(origin).0.get() & bit_of(origin).1 != 0
}

/// Takes the protected blocks out of the garbage, with all that they lead to.
pub fn protect(garbage: &mut impl Garbage) {
    if CALLS[0].get() != 0 {
        garbage.remove_origins(is_protected);
    }
}

#[cold]
pub fn note_use(object: Object) {
    protect_origin(object.origin());
    warn_if_due();
}

/// Any thread may call it.
pub fn protect_origin(origin: Origin) {
    let (word, bit) = bit_of(origin);
    if word.get() & bit == 0 {
        let call = origin.first_call().map_or(1, |call| call.0);
        let _ = CALLS
            .iter()
            .find(|entry| entry.replace_if(0, call) || entry.get() == call);
        word.or(bit);
    }
}

/// A program from which nothing has been reclaimed was never at risk, so the warning waits for
/// that, unless the user has asked about sparing by setting its allowance.
pub fn warn_if_due() {
    let matters = || stats::totals().reclaimed_bytes > 0 || config::get().spare.is_some();
    loop {
        let warned = WARNED.get();
        let Some(call) = CALLS
            .get(warned)
            .map(Word::get)
            .filter(|&call| call != 0 && matters())
        else {
            return;
        };
        if WARNED.replace_if(warned, warned + 1) {
            warning::warn(format_args!(
                "the program hides pointers to the blocks that {} allocates, so those are no longer reclaimed; cgc check looks for others",
                Location(call - 1)
            ));
        }
    }
}
