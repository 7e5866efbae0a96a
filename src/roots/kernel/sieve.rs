//! Passing over idle descriptors cheaply, since a server has thousands.
//!
//! One `poll` tells which of a batch have input. It has side effects on some devices and files, and a
//! number can be reused unseen. So nothing is remembered between pauses: each descriptor must first
//! prove to be of a kind that is safe to poll, and that holds nothing unless it polls as readable.
//! Whatever does not, or fails to answer, is handed on for a full look.

use super::descriptors::{self, Kind};
use super::sockets;
use crate::base::Stopped;
use crate::os::file::{self, File, Identity, streams};
use crate::os::{Errno, Table};
use crate::syscall;

const BATCH: usize = 128;
/// Fewer of [`Kind::Special`] are not worth an epoll set to test them with.
const FEW_SPECIAL: usize = 16;
const UNPOLLED: i32 = -1;

struct Sieve {
    requests: [libc::pollfd; BATCH],
    members: [(i32, Kind); BATCH],
    len: usize,
    /// Neighbours tend to be alike, so this says what to ask the next descriptor first.
    last: Option<(i32, Kind)>,
    minds_unsent_bytes: bool,
    special: usize,
    own_set: Option<(File, Identity)>,
}

/// Visits, in order, the descriptors that may hold something, and returns the number of all that could.
/// With `minds_unsent_bytes` a socket that has some is not idle.
pub fn for_each_busy(
    _: &Stopped,
    scratch: &mut Table<u8>,
    minds_unsent_bytes: bool,
    mut visit: impl FnMut(i32, Kind, &mut Table<u8>) -> Result<(), Errno>,
) -> Result<usize, Errno> {
    let mut sieve = Sieve {
        requests: [libc::pollfd {
            fd: UNPOLLED,
            events: libc::POLLIN,
            revents: 0,
        }; BATCH],
        members: [(0, Kind::Special); BATCH],
        len: 0,
        last: None,
        minds_unsent_bytes,
        special: 0,
        own_set: None,
    };
    let mut count = 0;
    let table = descriptors::table_size(scratch)?;
    descriptors::for_each_open(table, |descriptor| {
        count += usize::from(sieve.add(descriptor)?);
        if sieve.len == BATCH {
            sieve.drain(|descriptor, kind| visit(descriptor, kind, scratch))?;
        }
        Ok(sieve.last.is_some_and(|it| it.0 == descriptor))
    })?;
    sieve.drain(|descriptor, kind| visit(descriptor, kind, scratch))?;
    Ok(count)
}

impl Sieve {
    /// Tells whether the descriptor is of a kind that can hold data.
    fn add(&mut self, descriptor: i32) -> Result<bool, Errno> {
        let follows_socket = self.last.is_some_and(|it| it.1 == Kind::Socket);
        let (kind, is_polled) = if follows_socket && self.can_poll_socket(descriptor) {
            (Kind::Socket, true)
        } else {
            let Some((kind, identity)) = descriptors::classify(descriptor)? else {
                self.last = None;
                return Ok(false);
            };
            let is_polled = match kind {
                Kind::Socket => self.can_poll_socket(descriptor),
                Kind::Pipe => !streams::first_input().is_some_and(|it| it.is_same_file(&identity)),
                Kind::Special => self.can_poll_special(descriptor, &identity),
                Kind::CharacterDevice => false,
            };
            (kind, is_polled)
        };
        self.last = Some((descriptor, kind));
        self.requests[self.len].fd = if is_polled { descriptor } else { UNPOLLED };
        self.members[self.len] = (descriptor, kind);
        self.len += 1;
        Ok(true)
    }

    fn can_poll_socket(&self, socket: i32) -> bool {
        sockets::polls_for_any_byte(socket)
            && !(self.minds_unsent_bytes && descriptors::queued(socket, libc::TIOCOUTQ) != Ok(0))
    }

    /// Event counters, timers and their kin share an inode with epoll sets, which hold data without
    /// being readable, and with performance counters, whose events a poll consumes. Those cannot seek.
    fn can_poll_special(&mut self, descriptor: i32, identity: &Identity) -> bool {
        self.special += 1;
        if self.special == FEW_SPECIAL {
            self.own_set = new_epoll_set().ok();
        }
        let Some((own, _)) = self
            .own_set
            .as_ref()
            .filter(|it| it.1.is_same_file(identity))
        else {
            return false;
        };
        // SAFETY: no set has our own as a member, and the offset stays where it is.
        unsafe {
            syscall!(
                SYS_epoll_ctl,
                descriptor,
                libc::EPOLL_CTL_DEL,
                own.descriptor(),
                0
            ) == Err(Errno(libc::EINVAL))
                && syscall!(SYS_lseek, descriptor, 0, libc::SEEK_CUR).is_ok()
        }
    }

    fn drain(
        &mut self,
        mut visit: impl FnMut(i32, Kind) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let requests = &mut self.requests[..core::mem::take(&mut self.len)];
        let mut no_wait = [0_u64; 2];
        // SAFETY: the requests are writable, and `no_wait` has the layout of a `timespec`. The call
        // fails if the limit on descriptors is lower than their number.
        let has_answer = requests.iter().any(|it| it.fd != UNPOLLED)
            && unsafe {
                syscall!(
                    SYS_ppoll,
                    requests.as_mut_ptr(),
                    requests.len(),
                    no_wait.as_mut_ptr()
                )
            }
            .is_ok();
        requests
            .iter()
            .zip(&self.members)
            .filter(|(it, _)| !has_answer || it.fd == UNPOLLED || it.revents & libc::POLLIN != 0)
            .try_for_each(|(_, &(descriptor, kind))| visit(descriptor, kind))
    }
}

fn new_epoll_set() -> Result<(File, Identity), Errno> {
    // SAFETY: takes only a descriptor that is free.
    let set = File::own(unsafe { syscall!(SYS_epoll_create1, libc::EPOLL_CLOEXEC) }? as i32);
    file::identify(set.descriptor()).map(|identity| (set, identity))
}
