//! Finds a service's connection to systemd's journal, for a log that is named `/dev/stderr`.
//!
//! The connection is a socket, which no name can open. Any other socket there may be a client's, so
//! only the one that `JOURNAL_STREAM` names is taken.

use crate::base::text::Text;
use crate::os::{file, process};
use core::ffi::CStr;

/// Standard error or output, if `path` leads to it and it is the journal's.
#[cold]
pub(super) fn descriptor_at(path: &CStr) -> Option<i32> {
    let stream = process::environment().find_map(|it| it.strip_prefix(b"JOURNAL_STREAM="))?;
    // It holds the device, which all sockets share, and the inode.
    let inode = stream.rsplit(|&byte| byte == b':').next()?;
    let named = file::identify_path(path).ok()?;
    let mut standard = [libc::STDERR_FILENO, libc::STDOUT_FILENO].into_iter();
    let descriptor = standard.find(|&descriptor| named.is_at(descriptor))?;

    let link = Text::<32>::format(format_args!("/proc/self/fd/{descriptor}"));
    let mut target = [0; 64];
    let target = file::read_link(link.as_c_str(), &mut target)?;
    (target.strip_prefix(b"socket:[")?.strip_suffix(b"]")? == inode).then_some(descriptor)
}
