//! `free`.

use super::call_site::CallSite;
use super::profiling;
use super::{foreign, scrub};
use crate::base::Address;
use crate::collect::{collect, pacing};
use crate::config::{self, FreeMode};
use crate::heap::class::MAX_SMALL;
use crate::heap::state::{Flags, State};
use crate::heap::{Object, cache, room};
use crate::os::sandbox;
use crate::pace::Reason;
use crate::process::busy::Busy;
use crate::roots::declared;
use crate::spare::hidden;
use crate::world::signal_stacks;

#[inline(always)]
pub fn free(start: Address) {
    if !cache::try_push(start) {
        miss(start);
    }
}

#[inline(never)]
extern "C" fn miss(start: Address) {
    // No signal stack is small enough for the fast path.
    let is_cached = || !signal_stacks::ends_near(start, MAX_SMALL) && cache::try_push_to_bin(start);
    if !start.is_null() && !is_cached() {
        scrub::keeping_vectors(start.0, CallSite::own(), free_coldly);
    }
    if pacing::is_tidying_due() {
        scrub::keeping_vectors(0, CallSite::own(), free_coldly);
    }
}

/// The loader also frees thread-local storage, and `free` does not know its caller.
extern "C" fn free_coldly(start: usize, _: CallSite) -> Address {
    match start {
        0 => scrub::call(0, 0, 0, 0, tidy),
        _ => scrub::call(Address(start), 0, 0, 0, free_object),
    }
}

/// Gives back the disk space of what was freed, also in a program that allocates no more.
#[cold]
extern "C" fn tidy(_: usize, _: usize, _: usize, _: usize) -> Address {
    if collect(Reason::Stranded) {
        room::give_back_all();
    } else {
        pacing::consult(|pacer, usage| pacer.put_off_tidying(usage));
    }
    Address::NULL
}

extern "C" fn free_object(start: Address, _: usize, _: usize, _: usize) -> Address {
    let Some(object) = claim(start) else {
        foreign::free(start);
        return Address::NULL;
    };
    signal_stacks::before_release(object.extent);
    let tracking = Busy::if_tracking();
    if tracking.is_some() {
        profiling::freed(object);
    }
    if object.flags().has(Flags::PINNED) {
        declared::unpin_all(object);
    }
    match config::get().free {
        FreeMode::Honor => room::free(object),
        // No collection would ever end the quarantine.
        FreeMode::Quarantine if sandbox::is_active() => room::free(object),
        FreeMode::Quarantine => room::quarantine(object),
        FreeMode::Ignore => object.abandon(),
    }
    Address::NULL
}

/// The object that the program passes to `free` or `realloc`, if it is one of ours in use.
pub fn claim(start: Address) -> Option<Object> {
    let is_gone = |object: &Object| {
        config::get().free == FreeMode::Quarantine && object.state.get() == State::QUARANTINED
    };
    let object = Object::allocated_at(start).filter(|object| !is_gone(object))?;
    if object.flags().has(Flags::UNREACHED) {
        hidden::note_use(object);
    }
    Some(object)
}
