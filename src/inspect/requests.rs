//! Carrying out what the command asks.
//!
//! Invariant: the process never waits for the command, which may be killed at any moment. A request
//! is one word, and stays until it is answered or withdrawn. Sampling writes only to the process's
//! own memory, and ends by itself when the command's heartbeat does.
//!
//! Nor does a request wait for the collector's lock: a visited thread blocks every signal, so the
//! holder could not stop it. The request is then left for the next try.

use super::panel::PANEL;
use crate::base::Address;
use crate::base::relaxed::Word;
use crate::heap::room;
use crate::os::clock::{self, SECOND};
use crate::os::{Errno, sandbox};
use crate::{config, stats};
use cgc_abi::ledger::Mode;
use cgc_abi::panel::{LEASE_SECONDS, Request, outcome, word};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::fence;

/// What carries requests out. While one exists, no collection is under way.
pub trait Service: Sized {
    /// Never waits.
    fn try_take() -> Option<Self>;
    /// Tells whether the cycle ran to its end.
    fn collect(&mut self) -> bool;
    /// Returns the address of the ledger.
    fn start_profile(&mut self, mode: Mode) -> Result<Address, Errno>;
    fn end_profile();
}

/// The last heartbeat that was seen, and when by this process's clock.
static HEARD: Word = Word::new(0);
static HEARD_AT: Word = Word::new(0);

/// Called where a collection may start.
#[inline(always)]
pub fn poll<S: Service>() {
    if PANEL[word::REQUEST].get() | PANEL[word::SESSION].get() != 0 {
        attend::<S>();
    }
}

#[cold]
#[inline(never)]
fn attend<S: Service>() {
    // In a sandbox even the clock may be forbidden.
    if sandbox::is_active() || PANEL[word::REQUEST].get() == 0 && !has_lease_ended() {
        return;
    }
    if let Some(mut service) = S::try_take() {
        serve(&mut service);
    }
}

pub(super) fn serve<S: Service>(service: &mut S) {
    PANEL[word::SERVING].set(1);
    if has_lease_ended() {
        end_session::<S>();
    }
    let request = PANEL[word::REQUEST].get();
    if let Some(kind) = Request::of(request as u64) {
        let outcome = match kind {
            Request::Collect => collect_and_measure(service),
            Request::Sample => begin_session(service, request, Mode::Sample),
            Request::TrackAll => begin_session(service, request, Mode::Exact),
            Request::LetGo => {
                end_session::<S>();
                outcome::DONE
            }
        };
        PANEL[word::OUTCOME].set(outcome as usize);
        fence(SeqCst);
        PANEL[word::ANSWERED].set(request);
    }
    PANEL[word::REQUEST].replace_if(request, 0);
    PANEL[word::SERVING].set(0);
}

fn collect_and_measure(service: &mut impl Service) -> u64 {
    let before = stats::totals();
    if !service.collect() {
        return outcome::SKIPPED;
    }
    room::give_back_all();
    let after = stats::totals();
    PANEL[word::HEAP_BYTES_BEFORE].set(before.heap_bytes);
    PANEL[word::RECLAIMED_BYTES].set(after.reclaimed_bytes - before.reclaimed_bytes);
    PANEL[word::PAUSE_NS].set(after.total_pause_ns - before.total_pause_ns);
    outcome::DONE
}

fn begin_session<S: Service>(service: &mut S, request: usize, mode: Mode) -> u64 {
    if config::get().ledger.is_some() {
        return outcome::ALREADY_TRACED;
    }
    end_session::<S>();
    let Ok(ledger) = service.start_profile(mode) else {
        return outcome::NO_MEMORY;
    };
    HEARD_AT.set(clock::roughly_now() as usize);
    PANEL[word::LEDGER].set(ledger.0);
    PANEL[word::SESSION].set(request);
    outcome::DONE
}

fn end_session<S: Service>() {
    if PANEL[word::SESSION].replace(0) != 0 {
        S::end_profile();
    }
}

fn has_lease_ended() -> bool {
    let (heartbeat, now) = (PANEL[word::HEARTBEAT].get(), clock::roughly_now() as usize);
    if HEARD.get() != heartbeat {
        HEARD_AT.set(now);
        fence(SeqCst);
        HEARD.set(heartbeat);
    }
    PANEL[word::SESSION].get() != 0
        && now.saturating_sub(HEARD_AT.get()) as u64 > LEASE_SECONDS * SECOND
}

/// What the parent was asked is no concern of its child.
pub fn after_fork_in_child<S: Service>() {
    // Most children never write to this page.
    if PANEL[word::REQUEST].get() | PANEL[word::SESSION].get() != 0 && !sandbox::is_active() {
        PANEL[word::REQUEST].set(0);
        end_session::<S>();
    }
}
