//! Leaving no stale pointer behind.
//!
//! One dead word can hold a whole leaked queue. The cold paths spill heap addresses into their
//! frames, and a later frame of the program that it does not fill, such as a line buffer, would
//! show them to every collection. So those frames are wiped on the way out. The loader leaves
//! such words too, as it binds a function at its first call.

use super::call_site::CallSite;
use crate::arch::code::follows_call_in_resolver;
pub use crate::arch::wipe::{call, keeping_vectors};
use crate::base::relaxed::Word;
use crate::base::{Address, Extent, KIB, MIB, WORD};
use crate::heap;
use crate::os::{memory, process};
use crate::roots::stacks;
use crate::unwind::Frame;

/// Where the loader starts. Known from the first allocation on.
static LOADER: Word = Word::new(0);

fn loader() -> Extent {
    Extent::new(Address(LOADER.get()), MIB)
}

/// Whether the call must go through [`keeping_vectors`].
///
/// Code that uses TLS descriptors counts on them when its first access makes the loader allocate.
/// The loader of glibc 2.36 does not save them, and gets by because glibc's `malloc` uses few.
#[inline(always)]
pub fn is_from_loader(site: CallSite) -> bool {
    loader().contains(Address(site.return_address()))
}

/// Wipes the heap addresses that the loader's resolver has saved in the dead part of the stack.
///
/// What lies so far down may be another coroutine's stack, so nothing is wiped blindly: only beside
/// the address to which the resolver's one call returns, and only on the thread's own stack.
#[cold]
#[inline(never)]
pub fn after_loader() {
    /// The resolver saves the vector registers first, which takes up to 3 KiB.
    const DEPTH: usize = 6 * KIB;
    /// The argument registers lie above that address, and its callee's saved registers below.
    const SAVED_BYTES: usize = 8 * WORD;
    LOADER.raise_to(process::auxiliary_value(libc::AT_BASE));
    let loader = loader();
    let sp = Address(Frame::current().sp);
    // The gap is for the functions that this one calls.
    let dead = Extent::between(sp - DEPTH, sp - KIB / 2).shrink_to(2 * WORD);
    if loader.start.is_null() || !stacks::is_readable_down_to(dead.start, sp) {
        return;
    }
    let word = |at: Extent| at.start.as_ptr::<Address>();
    // SAFETY: `dead` is readable, and code is read only once it has proved so. On the thread's own
    // stack nothing beneath this frame is in use.
    unsafe {
        // Calls keep the stack aligned, so only every other word can be a return address.
        for pair in 0..dead.len() / (2 * WORD) {
            let place = dead.start + (2 * pair + 1) * WORD;
            let code = place.as_ptr::<Address>().read_volatile();
            if !loader.contains(code) {
                continue;
            }
            let saved = Extent::between(place - SAVED_BYTES, place + WORD + SAVED_BYTES);
            let stale = || {
                (saved.intersect(dead).pieces(WORD).map(word))
                    .filter(|word| heap::extent().contains(word.read_volatile()))
            };
            if stale().next().is_some()
                && memory::is_readable(code)
                && follows_call_in_resolver(code.load())
                && stacks::is_on_own_stack()
            {
                stale().for_each(|word| word.write_volatile(Address::NULL));
            }
        }
    }
}
