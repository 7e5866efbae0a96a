//! Message queues, which tell how many messages they hold but show none.

use crate::os::Errno;
use crate::syscall;

pub struct PosixQueue {
    pub inode: usize,
    pub is_empty: bool,
}

pub fn posix_queue(descriptor: i32) -> Result<PosixQueue, Errno> {
    // SAFETY: zeroes make valid attributes, and the call only writes them.
    let attributes = unsafe {
        let mut attributes: libc::mq_attr = core::mem::zeroed();
        syscall!(SYS_mq_getsetattr, descriptor, 0, &raw mut attributes)?;
        attributes
    };
    Ok(PosixQueue {
        inode: super::descriptors::inode(descriptor)?,
        is_empty: attributes.mq_curmsgs == 0,
    })
}

/// Whether the queue is empty or has been removed.
pub fn system_v_queue_is_drained(queue: i32) -> bool {
    // SAFETY: zeroes make a valid status, and the call only writes it.
    unsafe {
        let mut status: libc::msqid_ds = core::mem::zeroed();
        match syscall!(SYS_msgctl, queue, libc::IPC_STAT, &raw mut status) {
            Ok(_) => status.msg_qnum == 0,
            Err(Errno(error)) => error == libc::EINVAL || error == libc::EIDRM,
        }
    }
}
