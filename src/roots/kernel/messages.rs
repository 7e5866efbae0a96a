//! A record of pointers in messages that cannot be peeked at: datagrams, those in message
//! queues, and those that a loopback connection has yet to deliver. An entry lasts until its message is received
//! here, or until a collection finds its queue or socket drained.

use super::{descriptors, queues, sockets};
use crate::base::relaxed::{Flag, Word};
use crate::base::{Address, WORD};
use crate::heap;
use crate::mark::{Marker, scan};
use crate::os::signal::Blocked;
use crate::os::{Errno, Lock, Map, RawLock, sandbox};
use crate::roots::skip;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub enum Channel {
    #[default]
    Socket = 1,
    PosixQueue,
    SystemVQueue,
    /// Never named by the shim, which calls any socket a socket.
    Datagrams,
}

/// Where a message went.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Route {
    channel: Channel,
    /// A descriptor, or the id of a System V queue.
    handle: i32,
    /// What tells the queue or socket from others, by whichever descriptor it is reached.
    identity: usize,
}

/// Where a route's messages may be now.
#[derive(Clone, Copy, Default)]
enum Whereabouts {
    #[default]
    OutOfReach,
    /// They have left their socket, perhaps for a connection that is not yet accepted.
    Delivered,
    /// Their descriptor was closed, but the socket may have another.
    InAnySocket,
    InAnyDatagramSocket,
    Gone,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    value: usize,
    messages: usize,
    /// `None` if two routes share the entry.
    route: Option<Route>,
    whereabouts: Whereabouts,
}

/// What a look at all local sockets found.
#[derive(Default)]
pub(super) struct Sockets {
    pub have_unsent_bytes: bool,
    pub have_unaccepted: bool,
    /// A peek showed only a part of what waits.
    pub have_cut_streams: bool,
    /// It did so where this process made the other end too.
    pub have_own_cut_streams: bool,
    pub have_datagrams: bool,
}

static ENTRIES: Lock<Map<Entry>> = Lock::new(Map::new());
/// Changes whenever the entries of a drained queue are dropped.
static EPOCH: Word = Word::new(0);
static IS_RECORDING: Flag = Flag::new(false);
static HAS_ENTRIES: Flag = Flag::new(false);

/// Called before the wrappers start to note what is sent to sockets.
pub extern "C" fn start_recording() {
    IS_RECORDING.set(true);
}

pub(super) fn is_recording() -> bool {
    IS_RECORDING.get()
}

impl Route {
    fn find(channel: Channel, handle: i32) -> Result<Self, Errno> {
        let (channel, identity) = match channel {
            Channel::Socket if sockets::is_stream(handle)? => {
                (channel, descriptors::inode(handle)?)
            }
            // Nothing ties the receiver of a datagram to its sender, so all share one route.
            Channel::Socket | Channel::Datagrams => (Channel::Datagrams, 0),
            Channel::PosixQueue => (channel, queues::posix_queue(handle)?.inode),
            Channel::SystemVQueue => (channel, handle as usize),
        };
        Ok(Self {
            channel,
            handle,
            identity,
        })
    }

    /// The low 43 bits tell all heap addresses apart.
    fn key(self, value: usize) -> usize {
        value << 21 | (self.identity % (1 << 18)) << 3 | self.channel as usize
    }

    fn whereabouts(self) -> Whereabouts {
        let is_drained = match self.channel {
            Channel::Socket if Self::find(self.channel, self.handle) != Ok(self) => {
                return Whereabouts::InAnySocket;
            }
            Channel::Socket if sockets::has_unsent_bytes(self.handle) => false,
            Channel::Socket => return Whereabouts::Delivered,
            Channel::Datagrams => return Whereabouts::InAnyDatagramSocket,
            // A queue that was closed may be opened again by its name.
            Channel::PosixQueue => queues::posix_queue(self.handle)
                .is_ok_and(|queue| queue.inode == self.identity && queue.is_empty),
            Channel::SystemVQueue => queues::system_v_queue_is_drained(self.handle),
        };
        if is_drained {
            Whereabouts::Gone
        } else {
            Whereabouts::OutOfReach
        }
    }
}

/// Lets `change` update the record for each pointer in a message.
///
/// # Safety
/// The message must be readable.
unsafe fn update(
    channel: Channel,
    handle: i32,
    message: *const u8,
    len: usize,
    change: impl Fn(&mut Map<Entry>, Route, usize),
) {
    if len < WORD {
        return;
    }
    // SAFETY: the caller's promise.
    let message = unsafe { core::slice::from_raw_parts(message, len) };
    let mut route = None;
    scan::for_each_pointer(message, heap::extent(), |Address(value)| {
        let route = *route.get_or_insert_with(|| Route::find(channel, handle));
        // Signal handlers may send too.
        let _blocked = route.map(|_| Blocked::all_but_stop());
        if sandbox::is_active() || route.is_err_and(Errno::is_refusal) {
            skip::note_unrecorded();
        } else if let Ok(route) = route {
            change(&mut ENTRIES.lock(), route, value);
        }
    });
}

/// Records a message that has been sent. Until then the sender's buffer holds its pointers.
///
/// # Safety
/// The message must be readable.
pub unsafe extern "C" fn note_sent(channel: Channel, handle: i32, message: *const u8, len: usize) {
    let add = |entries: &mut Map<Entry>, route: Route, value| {
        let Ok(entry) = entries.entry(route.key(value)) else {
            return skip::note_unrecorded();
        };
        let is_alone =
            entry.messages == 0 || entry.route.is_some_and(|it| it.identity == route.identity);
        entry.route = is_alone.then_some(route);
        entry.value = value;
        entry.messages += 1;
        HAS_ENTRIES.set(true);
    };
    // SAFETY: the caller's promise.
    unsafe { update(channel, handle, message, len, add) }
}

pub extern "C" fn epoch() -> usize {
    EPOCH.get()
}

/// Takes a message off the record, given the [`epoch`] from before it was received. If that has
/// passed, the message may be off already, and the entry that of a later one.
///
/// # Safety
/// The message must be readable.
pub unsafe extern "C" fn note_received(
    channel: Channel,
    handle: i32,
    message: *const u8,
    len: usize,
    epoch: usize,
) {
    let remove = |entries: &mut Map<Entry>, route: Route, value| {
        let key = route.key(value);
        // What a stream has received was sent by another, and leaves the record in `scan`.
        let is_current = route.channel != Channel::Socket && epoch == EPOCH.get();
        if let Some(entry) = entries.get_mut(key).filter(|_| is_current) {
            entry.messages -= 1;
            if entry.messages == 0 {
                entries.remove(key);
            }
        }
    };
    if HAS_ENTRIES.get() {
        // SAFETY: the caller's promise.
        unsafe { update(channel, handle, message, len, remove) }
    }
}

/// Must come before sockets are peeked at, so that bytes on their way are seen at one end.
/// Tells whether [`Sockets::have_unsent_bytes`] will matter.
pub(super) fn locate() -> bool {
    use Whereabouts::{InAnyDatagramSocket, InAnySocket};
    let mut any_is_astray = false;
    let mut last = (None, Whereabouts::OutOfReach);
    for (_, entry) in ENTRIES.lock().iter_mut() {
        if entry.route != last.0 {
            last = (
                entry.route,
                entry.route.map(Route::whereabouts).unwrap_or_default(),
            );
        }
        entry.whereabouts = last.1;
        any_is_astray |= matches!(last.1, InAnySocket | InAnyDatagramSocket);
    }
    any_is_astray
}

/// Drops what can no longer come back unseen, and marks the rest. Must follow [`locate`].
pub(super) fn scan(sockets: &Sockets, marker: &mut dyn Marker) {
    let mut entries = ENTRIES.lock();
    let have_hidden_input = sockets.have_unaccepted || sockets.have_cut_streams;
    entries.retain(|_, entry| match entry.whereabouts {
        Whereabouts::OutOfReach => true,
        Whereabouts::Delivered => have_hidden_input,
        Whereabouts::InAnySocket => have_hidden_input || sockets.have_unsent_bytes,
        Whereabouts::InAnyDatagramSocket if sockets.have_datagrams || sockets.have_unsent_bytes => {
            true
        }
        Whereabouts::InAnyDatagramSocket | Whereabouts::Gone => {
            EPOCH.add(1);
            false
        }
    });
    HAS_ENTRIES.set(entries.iter().next().is_some());
    entries
        .iter()
        .for_each(|(_, entry)| marker.scan_word(entry.value));
}

pub fn lock() -> &'static RawLock {
    &ENTRIES.raw
}
