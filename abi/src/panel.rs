//! The panel: 64-bit words in the library's data, through which the command inspects a running
//! process. It reads and writes them in `/proc/PID/mem`, so the kernel decides who may.

pub const MAGIC: u64 = u64::from_le_bytes(*b"cgcpanel");
pub const VERSION: u64 = 1;

/// Sampling ends when the heartbeat has not changed for so long.
pub const LEASE_SECONDS: u64 = 5;
/// The size of the memory in which a visit starts.
pub const LANDING_STACK_BYTES: usize = 64 << 10;
/// Longer texts are cut.
pub const TEXT_BYTES: usize = 1024;

/// Why cycles are skipped while [`Figure::Disabled`] is set.
pub const DISABLED_CAUSE: &str = "collection is turned off by cgc disable";

/// Where each word is. The first three keep their places in every version.
pub mod word {
    use core::ops::Range;

    pub const MAGIC: usize = 0;
    pub const VERSION: usize = 1;
    /// The panel's own address, once the library has started.
    pub const ADDRESS: usize = 2;

    // The command writes these.
    /// Zero, or a [`super::Request`] in the low byte and a random ticket above it.
    pub const REQUEST: usize = 3;
    /// While it samples, the time in seconds since 1970.
    pub const HEARTBEAT: usize = 4;

    // The library answers in these.
    /// Not zero while a thread works on a request.
    pub const SERVING: usize = 5;
    /// The request that the next four words are about. Written after them.
    pub const ANSWERED: usize = 6;
    pub const OUTCOME: usize = 7;
    pub const RECLAIMED_BYTES: usize = 8;
    pub const HEAP_BYTES_BEFORE: usize = 9;
    pub const PAUSE_NS: usize = 10;
    /// How many visits found their thread at a place where it could not work.
    pub const DECLINED: usize = 11;
    /// The request that began the sampling that is under way, or zero.
    pub const SESSION: usize = 12;
    /// The address of that session's ledger.
    pub const LEDGER: usize = 13;

    // Addresses.
    pub const LANDING_STACK: usize = 14;
    pub const VISIT: usize = 15;
    /// Of a byte that is not zero in a sandbox.
    pub const SANDBOX: usize = 16;
    /// Of the C string that says why the last cycle was skipped, which is empty if it was not.
    pub const SKIP_CAUSE: usize = 17;

    /// Where a thread's budgets lie from its control block. With both at zero, its next `malloc`
    /// takes the cold path.
    pub const BUDGETS: Range<usize> = 18..20;
    /// A [`super::Term`] in each, or zero.
    pub const TERMS: Range<usize> = 20..52;
    /// Three for each setting: the address of its name as a C string or else zero, its value or the
    /// address of its text, and the length of that or one of [`super::setting`].
    pub const SETTINGS: Range<usize> = 52..112;
    pub const END: usize = SETTINGS.end;
}

pub mod setting {
    pub const NUMBER: u64 = u64::MAX;
    pub const UNSET: u64 = u64::MAX - 1;
}

/// What the status shows. New ones go at the end, which needs no new version: a figure that has no
/// terms is zero, and terms of an unknown figure are passed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Figure {
    Collections = 1,
    SkippedCollections,
    InvalidFrees,
    TotalPause,
    MaxPause,
    Live,
    Spared,
    Reclaimed,
    Heap,
    /// Lags behind [`Self::Heap`].
    PeakHeap,
    /// Calls of `cgc_pause` that `cgc_resume` has not followed.
    PauseCalls,
    Spilled,
    /// Has one term, which the command sets to 1 to have every cycle skipped, and back to 0.
    Disabled,
    /// The seccomp filters that the library has read.
    SeenFilters,
    /// The last collection's length, and the longest of its pauses.
    LastCycle,
    LastPause,
    /// How it was marked, and why the program stood still for that. Each is a [`Text`].
    Marking,
    MarkingCause,
}

/// The address of a constant text with its length, in one word. Zero is the empty one.
#[derive(Clone, Copy)]
pub struct Text(pub u64);

impl Text {
    const ADDRESS_BITS: u32 = 48;

    pub fn of(text: &'static str) -> Self {
        Self((text.len() as u64) << Self::ADDRESS_BITS | text.as_ptr().expose_provenance() as u64)
    }

    pub fn address(self) -> u64 {
        self.0 % (1 << Self::ADDRESS_BITS)
    }

    pub fn length(self) -> u64 {
        self.0 >> Self::ADDRESS_BITS
    }
}

/// The address of one of the library's counters, with the figure that it is a part of.
#[derive(Clone, Copy)]
pub struct Term(pub u64);

impl Term {
    const NEGATIVE: u64 = 1 << 55;

    pub fn new(figure: Figure, address: u64, is_negative: bool) -> Self {
        Self((figure as u64) << 56 | if is_negative { Self::NEGATIVE } else { 0 } | address)
    }

    pub fn is_part_of(self, figure: Figure) -> bool {
        self.0 >> 56 == figure as u64
    }

    pub fn is_negative(self) -> bool {
        self.0 & Self::NEGATIVE != 0
    }

    pub fn address(self) -> u64 {
        self.0 % Self::NEGATIVE
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Collect = 1,
    /// Each of these two ends the session that is under way, and begins another.
    Sample,
    TrackAll,
    LetGo,
}

impl Request {
    pub fn of(word: u64) -> Option<Self> {
        let all = [Self::Collect, Self::Sample, Self::TrackAll, Self::LetGo];
        all.into_iter().find(|&it| it as u8 == word as u8)
    }
}

pub mod outcome {
    pub const DONE: u64 = 1;
    /// For the cause at [`super::word::SKIP_CAUSE`].
    pub const SKIPPED: u64 = 2;
    /// The process was started by `cgc check` or `cgc leaks`.
    pub const ALREADY_TRACED: u64 = 3;
    pub const NO_MEMORY: u64 = 4;
}
