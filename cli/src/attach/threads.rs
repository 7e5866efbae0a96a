//! The threads of a process as /proc shows them, and which of them can be woken.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use nix::libc::{self, c_long};

/// The library's stop signal. A thread that blocks it is in the collector, or wants no visitors.
const STOP_SIGNAL_BIT: u64 = 1 << 32;

/// The waits that the library can resume, in the order in which they are preferred. Transfers come last
/// because a device may end one early for any interruption.
#[rustfmt::skip]
const WAITS: &[c_long] = &[
    libc::SYS_pause, libc::SYS_rt_sigsuspend, libc::SYS_wait4, libc::SYS_waitid,
    libc::SYS_select, libc::SYS_pselect6, libc::SYS_ppoll, libc::SYS_futex,
    libc::SYS_epoll_wait, libc::SYS_epoll_pwait, libc::SYS_epoll_pwait2, libc::SYS_rt_sigtimedwait,
    libc::SYS_poll, libc::SYS_nanosleep, libc::SYS_clock_nanosleep, libc::SYS_restart_syscall,
    libc::SYS_accept, libc::SYS_accept4, libc::SYS_msgrcv, libc::SYS_mq_timedreceive,
    libc::SYS_semop, libc::SYS_semtimedop, libc::SYS_flock, libc::SYS_fcntl, libc::SYS_openat,
    libc::SYS_open, libc::SYS_futex_waitv, libc::SYS_io_getevents, libc::SYS_msgsnd,
    libc::SYS_recvfrom, libc::SYS_recvmsg, libc::SYS_recvmmsg, libc::SYS_sendto, libc::SYS_sendmsg,
    libc::SYS_read, libc::SYS_readv, libc::SYS_write, libc::SYS_writev, libc::SYS_io_uring_enter,
];

/// The rank of a thread that is not waiting.
pub const RUNNING: usize = WAITS.len();

pub fn is_wait(number: c_long) -> bool {
    WAITS.contains(&number)
}

/// The lines of a `status` file.
#[derive(Default)]
pub struct Fields(HashMap<String, String>);

impl Fields {
    pub fn read(folder: &Path) -> Option<Self> {
        let text = fs::read(folder.join("status")).ok()?;
        let text = String::from_utf8_lossy(&text);
        let pairs = text.lines().filter_map(|line| line.split_once(':'));
        Some(Self(
            pairs
                .map(|(name, value)| (name.into(), value.trim().into()))
                .collect(),
        ))
    }

    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.text(name).parse().ok()
    }

    /// How many seccomp filters bind the thread. Before Linux 5.9, any number counts as one.
    pub fn filters(&self) -> u64 {
        let has_any = self.number("Seccomp").is_some_and(|mode| mode > 0);
        (self.number("Seccomp_filters").unwrap_or(0)).max(has_any.into())
    }
}

pub struct Thread {
    pub id: i32,
    pub folder: PathBuf,
    pub fields: Fields,
}

/// A system call in which a thread sleeps.
pub struct Wait {
    pub number: c_long,
    pub arguments: [u64; 6],
    pub stack_pointer: u64,
}

impl Thread {
    pub fn read(process: i32, id: i32) -> Option<Self> {
        let folder = PathBuf::from(format!("/proc/{process}/task/{id}"));
        let fields = Fields::read(&folder)?;
        Some(Self { id, folder, fields })
    }

    /// The first thread comes first.
    pub fn all(process: i32) -> Vec<Self> {
        let entries = fs::read_dir(format!("/proc/{process}/task"));
        let names = entries
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| it.file_name());
        let ids = names.filter_map(|name| name.to_str()?.parse().ok());
        ids.filter_map(|id| Self::read(process, id)).collect()
    }

    fn is_in_state(&self, letters: &[char]) -> bool {
        self.fields.text("State").starts_with(letters)
    }

    pub fn has_ended(&self) -> bool {
        self.is_in_state(&['Z', 'X'])
    }

    /// By a signal, and not by a debugger.
    pub fn is_stopped(&self) -> bool {
        self.is_in_state(&['T'])
    }

    pub fn tracer(&self) -> Option<u64> {
        self.fields.number("TracerPid").filter(|&id| id != 0)
    }

    pub fn takes_stops(&self) -> bool {
        u64::from_str_radix(self.fields.text("SigBlk"), 16)
            .is_ok_and(|it| it & STOP_SIGNAL_BIT == 0)
    }

    pub fn wait(&self) -> Option<Wait> {
        let line = fs::read_to_string(self.folder.join("syscall")).ok()?;
        let words: Vec<_> = line.split_whitespace().collect();
        let [number, ref arguments @ .., stack_pointer, _] = words[..] else {
            return None;
        };
        let word = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
        let arguments = Vec::from_iter(arguments.iter().filter_map(|text| word(text)));
        Some(Wait {
            number: number.parse().ok().filter(|&number| number >= 0)?,
            arguments: arguments.try_into().ok()?,
            stack_pointer: word(stack_pointer)?,
        })
    }

    /// `None` if it cannot be visited now, and otherwise the lower the better. A thread that runs
    /// comes after all that wait.
    pub fn rank(&self) -> Option<usize> {
        if !self.takes_stops() || self.tracer().is_some() {
            None
        } else if self.is_in_state(&['R']) {
            Some(RUNNING)
        } else {
            let wait = self.is_in_state(&['S']).then(|| self.wait())??;
            WAITS.iter().position(|&number| number == wait.number)
        }
    }
}
