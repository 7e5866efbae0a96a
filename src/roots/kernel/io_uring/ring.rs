//! Following one ring's two queues, in the program's own mappings of them.

use super::record::{Record, Use};
use super::request::{self, Request};
use crate::base::relaxed::Word;
use crate::base::text::Text;
use crate::base::{Address, Extent};
use crate::os::file::{self, Identity};
use crate::os::maps::{self, Backing, Mapping};
use crate::os::{Errno, memory, tls};
use crate::roots::kernel::values;
use core::sync::atomic::Ordering::Acquire;
use core::sync::atomic::{AtomicU32, fence};

const SQPOLL: u32 = 1 << 1;
const SQE128: u32 = 1 << 10;
const CQE32: u32 = 1 << 11;
const NO_MMAP: u32 = 1 << 14;
pub const REGISTERED_FD_ONLY: u32 = 1 << 15;
const NO_SQARRAY: u32 = 1 << 16;
const KNOWN_FLAGS: u32 = ((1 << 18) - 1) & !NO_MMAP;
/// Linux 5.12, where each ring has an inode of its own, and one mapping for both queues.
const NATIVE_WORKERS: u32 = 1 << 9;
const OFFSET_OF_CQ: usize = 0x800_0000;
const OFFSET_OF_SQES: usize = 0x1000_0000;
const CQE_BUFFER: u32 = 1;
const CQE_MORE: u32 = 2;

const SQ_HEAD: usize = 0;
const SQ_TAIL: usize = 1;
const SQ_ARRAY: usize = 2;
const CQ_HEAD: usize = 3;
const CQ_TAIL: usize = 4;
const CQES: usize = 5;
const SQES: usize = 6;

/// Rings are numbered as they are made.
static NEWEST: Word = Word::new(0);
/// The rings up to this one may have had completions from a request that is not on record.
static DISTRUSTED: Word = Word::new(0);

/// A request or registration that is not understood may send completions to any ring.
pub extern "C" fn distrust_all() {
    DISTRUSTED.set(NEWEST.get());
}

/// What /proc says of a descriptor.
pub fn is_ring(descriptor: i32) -> Option<bool> {
    let link = Text::<48>::format(format_args!("/proc/thread-self/fd/{descriptor}"));
    let is_ring = |name| maps::classify(name, true, true) == Backing::IoUring;
    file::read_link(link.as_c_str(), &mut [0; 64]).map(is_ring)
}

/// `struct io_uring_params`.
#[repr(C)]
pub struct Parameters {
    sq_entries: u32,
    cq_entries: u32,
    pub flags: u32,
    sq_thread: [u32; 2],
    features: u32,
    unused: [u32; 4],
    sq_off: [u32; 10],
    cq_off: [u32; 10],
}

/// `struct io_uring_cqe`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Completion {
    user_data: usize,
    result: i32,
    flags: u32,
}

/// Whether something has only ever had one value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Only {
    None,
    One(usize),
    Many,
}

impl Only {
    fn note(&mut self, value: usize) {
        let is_same = [Self::None, Self::One(value)].contains(self);
        *self = if is_same {
            Self::One(value)
        } else {
            Self::Many
        };
    }
}

#[derive(Clone, Copy)]
pub struct Ring {
    pub descriptor: i32,
    pub identity: Identity,
    pub serial: u32,
    flags: u32,
    sq_entries: u32,
    cq_entries: u32,
    /// Where the parts lie in their mapping, and where they are mapped; empty if they are not.
    offsets: [Extent; 7],
    parts: [Extent; 7],
    /// The positions in the two queues up to which the record has followed them.
    submitted: u32,
    completed: u32,
    /// No fewer than the requests whose last completion lies beyond that.
    pub unfinished: usize,
    may_repeat: bool,
    /// Finished requests are on record, because their completions were overwritten unread.
    has_missed: bool,
    /// The record has failed to follow, and cannot catch up.
    pub is_lost: bool,
    thread: Only,
    buffer_group: Only,
}

impl Ring {
    pub fn new(descriptor: i32, identity: Identity, given: &Parameters) -> Self {
        let (flags, sq, cq) = (given.flags, given.sq_entries, given.cq_entries);
        let part = |offset: u32, count: u32, size: usize| {
            Extent::new(Address(offset as usize), count as usize * size)
        };
        let doubled = |flag| usize::from(flags & flag != 0);
        let is_known = flags & !KNOWN_FLAGS == 0 && given.features & NATIVE_WORKERS != 0;
        Self {
            descriptor,
            identity,
            serial: NEWEST.add(1) as u32 + 1,
            flags,
            sq_entries: sq,
            cq_entries: cq,
            offsets: [
                part(given.sq_off[0], 1, 4),
                part(given.sq_off[1], 1, 4),
                part(
                    given.sq_off[6],
                    if flags & NO_SQARRAY == 0 { sq } else { 1 },
                    4,
                ),
                part(given.cq_off[0], 1, 4),
                part(given.cq_off[1], 1, 4),
                part(given.cq_off[5], cq, 16 << doubled(CQE32)),
                part(0, sq, 64 << doubled(SQE128)),
            ],
            parts: [Extent::EMPTY; 7],
            submitted: 0,
            completed: 0,
            unfinished: 0,
            may_repeat: false,
            has_missed: false,
            is_lost: !(is_known && sq.is_power_of_two() && cq.is_power_of_two()),
            thread: if flags & SQPOLL == 0 {
                Only::None
            } else {
                Only::Many
            },
            buffer_group: Only::None,
        }
    }

    pub fn note_mapping(&mut self, offset: usize, memory: Extent) {
        let which = match offset {
            0 | OFFSET_OF_CQ => SQ_HEAD..SQES,
            OFFSET_OF_SQES => SQES..SQES + 1,
            _ => return,
        };
        for (index, part) in which.map(|index| (index, self.offsets[index])) {
            if part.end.0 <= memory.len() {
                self.parts[index] = Extent::new(memory.start + part.start.0, part.len());
            }
        }
    }

    pub fn note_unmapping(&mut self, memory: Extent, record: &mut Record) {
        let is_hit = |part: &Extent| !part.intersect(memory).is_empty();
        if !self.parts.iter().any(is_hit) {
            return;
        }
        // A forked child may have been left without the mappings.
        if self.parts.iter().all(|it| memory::is_readable(it.start)) {
            self.follow(record, None);
        }
        self.parts = self
            .parts
            .map(|it| if is_hit(&it) { Extent::EMPTY } else { it });
    }

    /// Forgets the parts that are not in this ring's `mappings` after all.
    pub fn confirm_parts(&mut self, mappings: &[Mapping]) {
        for index in 0..self.parts.len() {
            let part = self.parts[index];
            let has_part = |it: &Mapping| {
                self.owns(it) && it.allows(libc::PROT_READ) && it.extent.intersect(part) == part
            };
            if !mappings.iter().any(has_part) {
                self.parts[index] = Extent::EMPTY;
            }
        }
    }

    pub fn owns(&self, mapping: &Mapping) -> bool {
        mapping.backing == Backing::IoUring && mapping.inode == self.identity.inode
    }

    pub fn entries(&self) -> Address {
        self.parts[SQES].start
    }

    pub fn is_unmapped(&self) -> bool {
        self.parts.iter().all(|it| it.is_empty())
    }

    pub fn is_open(&self) -> bool {
        match file::identify(self.descriptor) {
            Ok(found) => {
                found.is_same_file(&self.identity) && is_ring(self.descriptor) != Some(false)
            }
            Err(error) => error != Errno(libc::EBADF),
        }
    }

    pub fn is_followed(&self) -> bool {
        !self.is_lost
            && self.serial as usize > DISTRUSTED.get()
            && !self.parts.iter().any(|it| it.is_empty())
    }

    /// Whether every submission that the kernel has taken is on record.
    pub fn is_complete(&mut self) -> bool {
        if self.is_followed() && !self.is_untaken(self.submitted) {
            self.is_lost = true;
        }
        self.is_followed()
    }

    fn is_untaken(&self, position: u32) -> bool {
        position.wrapping_sub(self.counter(SQ_HEAD)) <= self.sq_entries
    }

    fn counter(&self, part: usize) -> u32 {
        // SAFETY: only a ring that is followed is read, and its parts are mapped.
        unsafe { AtomicU32::from_ptr(self.parts[part].start.as_ptr()).load(Acquire) }
    }

    /// The item at `position` of a queue that has room for `count`.
    fn item<T: Copy>(&self, part: usize, count: u32, position: u32) -> T {
        let (part, index) = (self.parts[part], (position & (count - 1)) as usize);
        let place = part.start + index * (part.len() >> count.trailing_zeros());
        // SAFETY: as in `counter`, and any bytes make a valid item.
        let item = unsafe { place.as_ptr::<T>().read_volatile() };
        fence(Acquire);
        item
    }

    /// Brings the record up to date. liburing has `prepared` requests up to a position of its own.
    pub fn follow(&mut self, record: &mut Record, prepared: Option<u32>) {
        if self.is_complete() {
            self.thread.note(tls::control_block().0);
            let outcome = self.read_completions(record);
            self.is_lost = outcome
                .and_then(|()| self.read_submissions(record, prepared))
                .is_err();
        }
    }

    fn read_submissions(
        &mut self,
        record: &mut Record,
        prepared: Option<u32>,
    ) -> Result<(), Errno> {
        let first = self.submitted;
        let count = prepared
            .unwrap_or_else(|| self.counter(SQ_TAIL))
            .wrapping_sub(first) as i32;
        for _ in 0..count.min(self.sq_entries as i32) {
            let mut index = self.submitted & (self.sq_entries - 1);
            if prepared.is_none() && self.flags & NO_SQARRAY == 0 {
                index = self.item(SQ_ARRAY, self.sq_entries, index);
            }
            self.add(record, &self.item(SQES, self.sq_entries, index))?;
            self.submitted = self.submitted.wrapping_add(1);
        }
        // An entry that the kernel had taken may have been filled again before it was read.
        self.is_untaken(first).then_some(()).ok_or(Errno::INVALID)
    }

    /// Notes that one more last completion is to come with `user_data`.
    pub fn expect(&mut self, record: &mut Record, user_data: usize) -> Result<(), Errno> {
        self.unfinished += 1;
        record.open((self.serial, Use::Request), user_data)
    }

    fn add(&mut self, record: &mut Record, request: &Request) -> Result<(), Errno> {
        if !request.is_understood() {
            distrust_all();
            return Err(Errno::INVALID);
        }
        self.may_repeat |= request.may_repeat();
        if request.selects_buffer() {
            self.buffer_group.note(request.buf_group.into());
        }
        if let Some(user_data) = request.new_user_data() {
            self.expect(record, user_data)?;
        }
        if request.opcode == request::PROVIDE_BUFFERS {
            let owner = (self.serial, Use::ProvidedBuffer);
            for index in 0..request.fd.min(1 << 16) as usize {
                let id = buffer_id(request.buf_group.into(), request.off.wrapping_add(index));
                record.open(owner, id)?;
                record.hold(
                    owner,
                    id,
                    request.addr.wrapping_add(index * request.len as usize),
                )?;
            }
        }
        if request.opcode == request::EPOLL_CTL && request.len != libc::EPOLL_CTL_DEL as u32 {
            let data = request::read(request.addr.wrapping_add(size_of::<u32>()))?;
            values::note_epoll(request.fd, request.off as u32, data);
        }
        self.expect(record, request.user_data)?;
        let owner = (self.serial, Use::Request);
        request.for_each_address(|address| record.hold(owner, request.user_data, address))
    }

    fn read_completions(&mut self, record: &mut Record) -> Result<(), Errno> {
        for _ in 0..self.counter(CQ_TAIL).wrapping_sub(self.completed) {
            let completion: Completion = self.item(CQES, self.cq_entries, self.completed);
            let is_intact = self.is_intact(self.completed);
            self.completed = self.completed.wrapping_add(1);
            self.has_missed |= !is_intact;
            if !self.may_repeat || is_intact && completion.flags & CQE_MORE == 0 {
                self.unfinished = self.unfinished.checked_sub(1).ok_or(Errno::INVALID)?;
            }
            if is_intact {
                self.finish(record, completion)?;
            }
        }
        if self.unfinished == 0 && core::mem::take(&mut self.has_missed) {
            record.release_all((self.serial, Use::Request));
        }
        Ok(())
    }

    /// Whether the completion that was just read at `position` cannot have been overwritten. Once
    /// the program has consumed it, its slot is the kernel's, which writes ahead of the tail.
    fn is_intact(&self, position: u32) -> bool {
        /// How many completions of multishot requests some kernels put off.
        const DEFERRED: usize = 16;
        let room = self.cq_entries as usize;
        // Only a thread that uses the ring writes a batch, and this one is not in the kernel.
        let ahead = match self.thread {
            Only::One(_) => 1,
            _ => 2 * self.unfinished + DEFERRED,
        };
        !self.may_repeat && self.unfinished <= room
            || position.wrapping_sub(self.counter(CQ_HEAD)) < self.cq_entries
            || self.counter(CQ_TAIL).wrapping_sub(position) as usize + ahead <= room
    }

    fn finish(&self, record: &mut Record, completion: Completion) -> Result<(), Errno> {
        // A completion names the buffer that it has used up, but not the buffer's group.
        if let (CQE_BUFFER, Only::One(group)) = (completion.flags & CQE_BUFFER, self.buffer_group) {
            let id = buffer_id(group, completion.flags as usize >> 16);
            // Those from a buffer ring are not on record.
            let _ = record.release((self.serial, Use::ProvidedBuffer), id);
        }
        match completion.flags & CQE_MORE {
            0 => record.release((self.serial, Use::Request), completion.user_data),
            _ => self.may_repeat.then_some(()).ok_or(Errno::INVALID),
        }
    }
}

fn buffer_id(group: usize, buffer: usize) -> usize {
    group << 16 | buffer & 0xFFFF
}
