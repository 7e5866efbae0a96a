//! What a submission asks the kernel to hold. The numbers are those of `<linux/io_uring.h>`.

use crate::base::{Address, Extent, WORD};
use crate::os::{Errno, PAGE, memory};

const READV: u8 = 1;
const WRITEV: u8 = 2;
const READ_FIXED: u8 = 4;
const WRITE_FIXED: u8 = 5;
const POLL_ADD: u8 = 6;
const POLL_REMOVE: u8 = 7;
const SENDMSG: u8 = 9;
const RECVMSG: u8 = 10;
const TIMEOUT: u8 = 11;
const ACCEPT: u8 = 13;
const READ: u8 = 22;
const WRITE: u8 = 23;
const SEND: u8 = 26;
const RECV: u8 = 27;
pub const EPOLL_CTL: u8 = 29;
pub const PROVIDE_BUFFERS: u8 = 31;
const MSG_RING: u8 = 40;
const URING_CMD: u8 = 46;
const SEND_ZC: u8 = 47;
const SENDMSG_ZC: u8 = 48;
const READ_MULTISHOT: u8 = 49;
const FUTEX_WAITV: u8 = 53;
const RECV_ZC: u8 = 58;
const READV_FIXED: u8 = 60;
const WRITEV_FIXED: u8 = 61;
const LAST_KNOWN: u8 = 62;

const BUFFER_SELECT: u8 = 1 << 5;
const SEND_VECTORIZED: u16 = 1 << 5;
const POLL_UPDATE_USER_DATA: u32 = 1 << 2;
const TIMEOUT_MULTISHOT: u32 = 1 << 6;
/// The kernel refuses a longer vector.
const MOST_PARTS: usize = 1024;

/// `struct io_uring_sqe`. What a field means depends on the opcode.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Request {
    pub opcode: u8,
    flags: u8,
    ioprio: u16,
    pub fd: u32,
    pub off: usize,
    pub addr: usize,
    pub len: u32,
    op_flags: u32,
    pub user_data: usize,
    pub buf_group: u16,
    unused: [u16; 3],
    addr3: usize,
    attr_type_mask: usize,
}

/// Reads the program's memory, where a bad address must stay the kernel's to report.
pub fn read<T: Copy>(address: usize) -> Result<T, Errno> {
    check_readable(address, size_of::<T>())?;
    // SAFETY: readable, and the callers' types are valid for any bytes.
    Ok(unsafe { Address(address).load() })
}

fn check_readable(start: usize, len: usize) -> Result<(), Errno> {
    let end = start.checked_add(len + PAGE).ok_or(Errno::INVALID)? - PAGE;
    let pages = Extent::between(Address(start), Address(end)).widen_to(PAGE);
    let is_readable = |page: Extent| !page.start.is_null() && memory::is_readable(page.start);
    let is_whole = len == 0 || pages.pieces(PAGE).all(is_readable);
    is_whole.then_some(()).ok_or(Errno(libc::EFAULT))
}

impl Request {
    /// Whether it leads to no other words, and to no other completions, than are told here.
    pub fn is_understood(&self) -> bool {
        self.flags < 1 << 7
            && match self.opcode {
                MSG_RING | URING_CMD | RECV_ZC => false,
                READ | WRITE | READV | WRITEV | READ_FIXED | WRITE_FIXED | READV_FIXED
                | WRITEV_FIXED => self.attr_type_mask == 0,
                SEND | RECV | SENDMSG | RECVMSG | ACCEPT => self.ioprio < SEND_VECTORIZED << 1,
                SEND_ZC | SENDMSG_ZC => self.ioprio < SEND_VECTORIZED << 1 && self.addr3 == 0,
                POLL_ADD | POLL_REMOVE => self.len < 1 << 4,
                opcode => opcode <= LAST_KNOWN,
            }
    }

    /// Whether it may get several completions, or make another request do so.
    pub fn may_repeat(&self) -> bool {
        match self.opcode {
            POLL_ADD | POLL_REMOVE => self.len != 0,
            SEND | RECV | SENDMSG | RECVMSG | ACCEPT => self.ioprio != 0,
            TIMEOUT => self.op_flags >= TIMEOUT_MULTISHOT,
            opcode => matches!(opcode, SEND_ZC | SENDMSG_ZC | READ_MULTISHOT),
        }
    }

    pub fn selects_buffer(&self) -> bool {
        self.flags & BUFFER_SELECT != 0
    }

    /// The `user_data` that it gives to an earlier request.
    pub fn new_user_data(&self) -> Option<usize> {
        (self.opcode == POLL_REMOVE && self.len & POLL_UPDATE_USER_DATA != 0).then_some(self.off)
    }

    /// Visits its own addresses, and those in what the kernel copies as it takes the request.
    pub fn for_each_address(
        &self,
        mut visit: impl FnMut(usize) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let own = [self.addr, self.off, self.addr3];
        own.into_iter().try_for_each(&mut visit)?;
        let len = self.len as usize;
        // An array, how many items it has, their size, and where each has its address.
        let (array, count, stride, offset) = match self.opcode {
            READV | WRITEV | READV_FIXED | WRITEV_FIXED => (self.addr, len, 2 * WORD, 0),
            SEND | SEND_ZC if self.ioprio & SEND_VECTORIZED != 0 => (self.addr, len, 2 * WORD, 0),
            FUTEX_WAITV => (self.addr, len, 3 * WORD, WORD),
            SENDMSG | RECVMSG | SENDMSG_ZC => {
                let [name, _, parts, count, control, _, _] = read(self.addr)?;
                [name, parts, control]
                    .into_iter()
                    .try_for_each(&mut visit)?;
                (parts, count, 2 * WORD, 0)
            }
            _ => return Ok(()),
        };
        // With a buffer of the kernel's choice, a vector gives only a length.
        if count > MOST_PARTS || self.selects_buffer() {
            return Ok(());
        }
        check_readable(array, count * stride)?;
        // SAFETY: the array is readable.
        let address = |index| unsafe { Address(array + index * stride + offset).load() };
        (0..count).map(address).try_for_each(visit)
    }
}
