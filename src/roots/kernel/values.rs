//! A record of pointers that the program gave the kernel and that cannot be read back from it.
//! The wrappers write it; what is not a heap address is left out.

use crate::base::relaxed::{Flag, Word};
use crate::base::{Address, WORD};
use crate::heap;
use crate::mark::Marker;
use crate::mark::scan::{self, ADDRESS_BITS, may_point_into_heap};
use crate::os::signal::{self, Blocked};
use crate::os::{Errno, Lock, Map, RawLock, proxy, sandbox, tls};
use crate::roots::skip::{self, SkipCause};

/// Who has the pointer.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub enum Carrier {
    /// A timer, by its id.
    Timer = 1,
    /// An asynchronous request, by its control block.
    Request,
    /// A message queue's notification, by its descriptor.
    Notification,
    /// A queued signal, until no signal of its number is pending.
    Signal,
    /// A kernel aio request, until its event is fetched.
    AioEvent,
    /// The buffer of such a request. No event names it, so it stays until none is under way.
    AioBuffer,
}

const CARRIER_BITS: u32 = 4;

#[derive(Clone, Copy, Default)]
struct Entry {
    value: usize,
    /// The signals that may carry the value; for aio, the number of requests that do.
    uses: u64,
}

static ENTRIES: Lock<Map<Entry>> = Lock::new(Map::new());
/// Epoll data by set and descriptor, for when /proc cannot tell. It has its own lock so that the
/// hot `epoll_ctl` need not block signals.
static EPOLL: Lock<Map<usize>> = Lock::new(Map::new());
static EPOLL_IS_INCOMPLETE: Flag = Flag::new(false);

struct Aio {
    contexts: Word,
    under_way: Word,
}

static AIO: Aio = Aio {
    contexts: Word::new(0),
    under_way: Word::new(0),
};

fn key(carrier: Carrier, id: usize) -> usize {
    id << CARRIER_BITS | carrier as usize
}

fn is_of(key: usize, carrier: Carrier) -> bool {
    key % (1 << CARRIER_BITS) == carrier as usize
}

/// Signal handlers may call the wrapped functions too, so they are kept out meanwhile.
fn update(change: impl FnOnce(&mut Map<Entry>) -> Result<(), Errno>) {
    let _blocked = Blocked::all_but_stop();
    if sandbox::is_active() || change(&mut ENTRIES.lock()).is_err() {
        skip::note_unrecorded();
    }
}

fn add_signal(entries: &mut Map<Entry>, Entry { value, uses }: Entry) -> Result<(), Errno> {
    let entry = entries.entry(key(Carrier::Signal, value & ADDRESS_BITS))?;
    *entry = Entry {
        value,
        uses: entry.uses | uses,
    };
    Ok(())
}

/// A signal from the carrier may still be on its way, so its value is not dropped at once.
fn demote(entries: &mut Map<Entry>, key: usize) -> Result<(), Errno> {
    entries
        .remove(key)
        .map_or(Ok(()), |entry| add_signal(entries, entry))
}

/// Records that `carrier` may deliver `value` with `signal`.
pub extern "C" fn record_value(carrier: Carrier, id: usize, value: usize, signal: i32) {
    if carrier == Carrier::Notification {
        proxy::forbid_copies();
    }
    let entry = Entry {
        value,
        uses: signal::bit(signal),
    };
    if may_point_into_heap(value) {
        update(|entries| match carrier {
            Carrier::Signal => add_signal(entries, entry),
            _ => demote(entries, key(carrier, id))
                .and_then(|()| entries.entry(key(carrier, id)).map(|it| *it = entry)),
        });
    }
}

pub extern "C" fn forget_value(carrier: Carrier, id: usize) {
    update(|entries| demote(entries, key(carrier, id)));
}

/// Counts the pointers in a message as sent or, if `sent` is false, as back again.
///
/// # Safety
/// The message must be readable.
pub unsafe extern "C" fn note_message(
    carrier: Carrier,
    message: *const u8,
    len: usize,
    sent: bool,
) {
    if len < WORD {
        return;
    }
    // SAFETY: the caller's promise.
    let message = unsafe { core::slice::from_raw_parts(message, len) };
    scan::for_each_pointer(message, heap::extent(), |Address(value)| {
        update(|entries| {
            let entry = entries.entry(key(carrier, value))?;
            *entry = Entry {
                value,
                uses: entry.uses.saturating_add_signed(if sent { 1 } else { -1 }),
            };
            if entry.uses == 0 {
                entries.remove(key(carrier, value));
            }
            Ok(())
        });
    });
}

/// Records the data of an epoll registration; zero when it is removed.
pub extern "C" fn note_epoll(set: u32, descriptor: u32, data: usize) {
    static ANY: Flag = Flag::new(false);
    super::epoll_sets::note_member(set, descriptor);
    let (key, wanted) = (
        1 << 63 | (set as usize) << 32 | descriptor as usize,
        may_point_into_heap(data),
    );
    if !wanted && !ANY.get() {
        return;
    }
    if tls::IN_EPOLL_RECORD.get() != 0 {
        return EPOLL_IS_INCOMPLETE.set(true);
    }
    tls::IN_EPOLL_RECORD.set(1);
    let mut registrations = EPOLL.lock();
    if !wanted {
        registrations.remove(key);
    } else if registrations.entry(key).map(|entry| *entry = data).is_ok() {
        ANY.set(true);
    } else {
        EPOLL_IS_INCOMPLETE.set(true);
    }
    drop(registrations);
    tls::IN_EPOLL_RECORD.set(0);
}

/// Counts kernel aio contexts and requests, as they come and go.
pub extern "C" fn count_aio(contexts: isize, requests: isize) {
    AIO.contexts.add(contexts as usize);
    AIO.under_way.add(requests as usize);
}

pub fn aio_contexts() -> usize {
    AIO.contexts.get()
}

/// Drops what can no longer come back, and marks the rest.
pub(super) fn scan(pending_signals: u64, marker: &mut dyn Marker) {
    let mut entries = ENTRIES.lock();
    if AIO.contexts.get() == 0 {
        AIO.under_way.set(0);
    }
    entries.retain(|key, entry| {
        let is_over = [
            (Carrier::Signal, entry.uses & pending_signals == 0),
            (Carrier::AioEvent, AIO.under_way.get() == 0),
            (Carrier::AioBuffer, AIO.under_way.get() == 0),
        ];
        !is_over
            .iter()
            .any(|&(carrier, over)| over && is_of(key, carrier))
    });
    for (key, entry) in entries.iter() {
        marker.scan_word(entry.value);
        if is_of(key, Carrier::Request) {
            marker.scan_word(key >> CARRIER_BITS);
        }
    }
}

pub(super) fn scan_epoll(marker: &mut dyn Marker) -> Result<(), SkipCause> {
    EPOLL
        .lock()
        .iter()
        .for_each(|(_, data)| marker.scan_word(data));
    if EPOLL_IS_INCOMPLETE.get() {
        Err(SkipCause::Unrecorded)
    } else {
        Ok(())
    }
}

/// A handler that interrupts the holder of the epoll lock may want the other, hence this order.
pub fn locks() -> [&'static RawLock; 2] {
    [&EPOLL.raw, &ENTRIES.raw]
}
