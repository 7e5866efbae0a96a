//! The records of threads in a glibc before 2.34, which does not say where they are.
//!
//! libpthread keeps three circular lists of control blocks: threads on its own stacks, threads on
//! the program's, and stacks kept for reuse. Their heads are found by their shape. Nothing tells
//! which list is which, so each block is asked what it is.

use crate::base::relaxed::Word;
use crate::base::{Address, Extent, WORD};
use crate::os::{memory, thread, tls};

// Offsets in glibc's `struct pthread`; `cshim/bind/glibc.c` has those that later releases publish.
const CANCEL_STATE: usize = 0x308;
const FIRST_KEYS: usize = 0x310;
const KEY_TABLES: usize = 0x510;
const HAS_USER_STACK: usize = 0x612;
/// In the cancel state: the thread was joined, or ended detached. Reusing its stack clears this.
const TERMINATED: usize = 0x20;

/// Lists change while they are sought, so a search may miss one.
const ATTEMPTS: usize = 16;

static HEADS: [Word; 3] = [const { Word::new(0) }; 3];

fn word_at(address: Address) -> Option<usize> {
    memory::copy_word(address).ok()?
}

/// A control block points at itself, and at its own first table of keys. The fields that we read
/// lie before and right behind the tables, so this vouches for their offsets too.
fn is_control_block(block: Address) -> bool {
    word_at(block) == Some(block.0) && word_at(block + KEY_TABLES) == Some(block.0 + FIRST_KEYS)
}

/// If the thread's stack is glibc's own, tells whether it has been given back.
pub fn is_stack_released(block: Address) -> Option<bool> {
    (is_control_block(block) && word_at(block + HAS_USER_STACK)? as u8 == 0).then_some(())?;
    Some(word_at(block + CANCEL_STATE)? & TERMINATED != 0)
}

/// An empty list's head points at itself twice, and another at a control block that points back.
fn is_head(place: Address, [next, previous]: [usize; 2], link_offset: usize) -> bool {
    let may_be_link = |link: usize| link > link_offset && link.is_multiple_of(2 * WORD);
    [next, previous] == [place.0; 2]
        || (may_be_link(next)
            && may_be_link(previous)
            && word_at(Address(next) + WORD) == Some(place.0)
            && is_control_block(Address(next) - link_offset))
}

fn search(places: &[Extent], link_offset: usize) -> Option<[Address; 3]> {
    let mut heads = places
        .iter()
        .flat_map(|place| {
            (place.start.0.next_multiple_of(WORD)..place.end.0.saturating_sub(2 * WORD - 1))
                .step_by(WORD)
        })
        .map(Address)
        .filter(|&place| {
            // SAFETY: these are variables of libraries that are never unloaded.
            let links = unsafe { place.as_ptr::<[usize; 2]>().read_volatile() };
            is_head(place, links, link_offset)
        });
    let found = [heads.next()?, heads.next()?, heads.next()?];
    heads.next().is_none().then_some(found)
}

/// Whether there may be threads that are in none of the lists.
pub fn may_lack_threads() -> bool {
    unsafe extern "C" {
        safe fn cgc_are_old_lists_broken() -> bool;
    }
    cgc_are_old_lists_broken()
}

/// The heads of the lists, in any order. They are null while glibc has made no thread, and once
/// there are namespaces, whose threads only /proc lists.
pub fn lists(link_offset: usize) -> Option<[Address; 3]> {
    unsafe extern "C" {
        safe fn cgc_are_old_lists_in_use() -> bool;
        safe fn cgc_places_of_thread_lists(places: &mut [Extent; 2]);
    }
    if !cgc_are_old_lists_in_use() {
        return Some([Address::NULL; 3]);
    }
    let known = HEADS.each_ref().map(|head| Address(head.get()));
    if !known.contains(&Address::NULL) {
        return Some(known);
    }
    is_control_block(tls::control_block()).then_some(())?;
    let mut places = [Extent::EMPTY; 2];
    cgc_places_of_thread_lists(&mut places);
    let found = (0..ATTEMPTS).find_map(|attempt| {
        if attempt > 0 {
            thread::yield_now();
        }
        search(&places, link_offset)
    })?;
    for (head, found) in HEADS.iter().zip(found) {
        head.set(found.0);
    }
    Some(found)
}
