//! Why memory stays where it is.

use crate::base::relaxed::Flag;
use crate::base::text::Shown;
use crate::os::Errno;
use crate::stats::warning;
use core::fmt;

#[derive(Clone, Copy)]
pub enum Refusal {
    Create(Errno),
    InMemory,
    NoLocalDisk,
    Write(Errno),
    Full,
    Pinned,
    Mappings,
    Notified,
    NoFlags(Errno),
    Refused(Errno),
}

impl From<Errno> for Refusal {
    fn from(error: Errno) -> Self {
        Self::Refused(error)
    }
}

impl Refusal {
    pub fn is_lack_of_room(self) -> bool {
        match self {
            Self::Create(error) | Self::Write(error) => {
                matches!(error.0, libc::ENOSPC | libc::EDQUOT)
            }
            other => matches!(other, Self::Full),
        }
    }

    fn remedy(self) -> &'static str {
        match self {
            Self::Create(_) => "name a directory that the program's user may write",
            Self::InMemory | Self::NoLocalDisk => "name a directory on a local disk",
            Self::Write(_) => "check the disk, its free space, the quota and ulimit -f",
            Self::Full => "raise that, or restart the program",
            Self::Pinned | Self::Mappings | Self::Notified => "use swap for this program",
            Self::NoFlags(_) => "mount /proc where the program runs",
            Self::Refused(_) => "check ulimit -v, vm.max_map_count and any seccomp filter",
        }
    }

    /// Only the first one is told.
    pub fn warn(self, directory: &[u8]) {
        static WARNED: Flag = Flag::new(false);
        warning::warn_once(
            &WARNED,
            format_args!(
                "CGC_SPILL={}: {self}, so memory stays where it is; {}",
                Shown(directory),
                self.remedy()
            ),
        );
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Create(error) => write!(out, "cannot make a file there ({error})"),
            Self::InMemory => {
                out.write_str("it is on tmpfs or a RAM disk, which are memory themselves")
            }
            Self::NoLocalDisk => out.write_str("its file system is not known to be a local disk"),
            Self::Write(error) => write!(out, "cannot write there ({error})"),
            Self::Full => out.write_str("the files have reached CGC_SPILL_MAX"),
            Self::Pinned => out.write_str("a device or the kernel may hold the program's pages"),
            Self::Mappings => out.write_str("the process has too many mappings"),
            Self::Notified => out.write_str("writing would cancel the program's mq_notify"),
            Self::NoFlags(error) => write!(out, "/proc does not say what is locked ({error})"),
            Self::Refused(error) => write!(out, "the kernel refused a request ({error})"),
        }
    }
}
