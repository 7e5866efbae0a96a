//! The ledger: a file of 64-bit words that `cgc check` and `cgc leaks` create, and that every
//! process under them maps and adds to.
//!
//! Being shared memory, it needs no descriptor, and what is in it outlasts `chroot`, `exec` and
//! `SIGKILL`. It holds a header, the buckets of a hash table, and records that are linked into a
//! bucket once they are complete and never move.

pub const MAGIC: u64 = u64::from_le_bytes(*b"cgctrace");
pub const VERSION: u64 = 1;
pub const WORDS: usize = 4 << 20;

/// How many callers of `malloc` are recorded, and how many `CGC_KEEP` looks at.
pub const STACK_DEPTH: usize = 32;
pub const KEEP_DEPTH: usize = 16;

/// Whether a run may go unjudged for `part` of its markings or its time, and still have a verdict.
pub fn is_slight_share(part: u64, whole: u64) -> bool {
    part <= whole / 20
}

pub mod header {
    pub const MAGIC: usize = 0;
    pub const VERSION: usize = 1;
    /// A [`super::Mode`].
    pub const MODE: usize = 2;
    /// Not zero if lost blocks are to be reclaimed.
    pub const RECLAIM: usize = 3;
    /// Words taken by records.
    pub const USED: usize = 4;
    /// Processes that have tracked a block of their own and not yet had their last marking.
    pub const UNFINISHED: usize = 5;
    /// Programs that have loaded the library.
    pub const STARTS: usize = 6;
    pub const MARKINGS: usize = 7;
    /// Markings that could not see everything, and so judged nothing.
    pub const SKIPPED: usize = 8;
    /// Not zero once any allocation may have gone untracked.
    pub const SAMPLED: usize = 9;
    /// The ID of the first process. Release 0.1.0 leaves it zero, and makes no notes.
    pub const FIRST_PROCESS: usize = 10;
    /// Nanoseconds of processor time, of the processes that have ended under the library.
    pub const WORKED: usize = 11;
    /// The counters of the stacks that found no room.
    pub const OVERFLOW: usize = 12;
    pub const BUCKETS: core::ops::Range<usize> = 16..16 + 4096;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Check = 1,
    Sample = 2,
    Exact = 3,
}

/// A record is named by the index of its first word.
pub mod record {
    /// The next record in the bucket, which is an older one, or 0.
    pub const NEXT: usize = 0;
    pub const KEY: usize = 1;
    pub const KIND: usize = 2;
    /// Of the body, in words.
    pub const LENGTH: usize = 3;
    pub const BODY: usize = 4;

    /// The body is bytes, padded with zeros: the length of a build ID, that ID, and a path.
    pub const MODULE: u64 = 1;
    /// The body is the counters and then the frames, innermost first.
    pub const SITE: u64 = 2;
    /// The body is a signed count, a [`super::topic`], the record that it is about or 0, and a text
    /// padded with zeros. Readers pass over kinds and topics that they do not know.
    pub const NOTE: u64 = 3;
    /// The bodies of these are described by the modules of the same names.
    pub const PROCESS: u64 = 4;
    pub const HISTORY: u64 = 5;
    pub const HOLDER: u64 = 6;
}

/// What a note counts.
pub mod topic {
    /// Processes of the program in the text that have not come to an orderly end.
    pub const RUNNING: u64 = 1;
    /// About a `RUNNING`: processes that aborted.
    pub const ABORTED: u64 = 2;
    /// About a `RUNNING`: processes whose latest marking judged nothing, or that went unjudged for
    /// more than a [slight share](super::is_slight_share) of their life, for the cause in the text.
    pub const UNSEEN: u64 = 3;
    /// Launches of the path in the text in which the library has not started.
    pub const LAUNCHED: u64 = 4;
    /// Launches of the path or shell command in the text without `LD_PRELOAD`, `CGC_TRACE` or both.
    pub const WITHOUT_LIBRARY: u64 = 5;
    pub const WITHOUT_LEDGER: u64 = 6;
    pub const WITHOUT_BOTH: u64 = 7;
    /// Starts of the library that no `LAUNCHED` came before, such as the first.
    pub const UNANNOUNCED: u64 = 8;
    /// One while the first process runs a program in which the library has not started.
    pub const FIRST_REPLACED: u64 = 9;
    /// About a site: those of its hidden blocks that were found written to, and read.
    pub const WRITTEN: u64 = 10;
    pub const READ: u64 = 11;
    /// About a site of hidden blocks: processes in which sparing would not have kept all it lost.
    pub const UNSPARED: u64 = 12;
    /// About a site: lost bytes that no other lost block pointed to, and those that one did. Not all
    /// markings look.
    pub const DIRECT: u64 = 20;
    pub const INDIRECT: u64 = 21;
    /// About a site: bytes that the last marking of a process found lost, if an earlier marking had
    /// reached them, and if not.
    pub const OUTLIVED: u64 = 22;
    pub const LOST_LAST: u64 = 23;
    /// About a site: indirect bytes in the structures that the site in the text heads. The text is
    /// that site's record, in decimal.
    pub const HELD_BY: u64 = 24;
    /// About a site: lost bytes that have been reclaimed, and not spared.
    pub const RECLAIMED: u64 = 25;
    /// About a `RUNNING`, for `cgc check`: bytes outside the heap, in processes where they were most.
    pub const OUTSIDE_HEAP: u64 = 26;
    /// Starts of a library that counts [`RECLAIMED`], and the quantities after `Elapsed`.
    pub const COUNTS_ALL: u64 = 27;
}

/// A process that has histories. Its *active time* leaves out markings and long idle spells.
pub mod process {
    pub const ID: usize = 0;
    /// Milliseconds of active time in each slot of its histories; zero while slots are being merged.
    pub const PERIOD: usize = 1;
    /// Milliseconds of active time so far.
    pub const ACTIVE: usize = 2;
    /// The same at its latest marking.
    pub const JUDGED: usize = 3;
    /// The name of its program, padded with zeros.
    pub const NAME: usize = 4;
}

/// How one quantity of one process has changed.
pub mod history {
    pub const PROCESS: usize = 0;
    /// A [`super::Quantity`].
    pub const QUANTITY: usize = 1;
    /// The record of a site, or 0 for the whole process.
    pub const SITE: usize = 2;
    /// The record of what holds the site's blocks, or 0.
    pub const HOLDER: usize = 3;
    /// The most bytes that one sample stood for, if it stood for more than itself.
    pub const GRAIN: usize = 4;
    /// The signed change in each slot.
    pub const CHANGES: usize = 5;
    pub const SLOTS: usize = 64;
}

/// In bytes, unless they say otherwise. Readers pass over those that they do not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quantity {
    /// Blocks from their allocation to their `free`, less those that were ever lost.
    Held = 0,
    /// Lost blocks, from their allocation on.
    Lost = 1,
    /// Resident pages from `mmap` and `mremap`, and from `brk` and `sbrk`.
    Mapped = 2,
    Break = 3,
    /// Resident pages in the stacks of threads that run, and of those that ended and are not joined.
    Running = 4,
    Unjoined = 5,
    /// What the heap holds, free or not.
    Heap = 6,
    /// The rise of the peak of resident memory, less the tracker's own.
    Resident = 7,
    /// The change in reachable blocks from before the tracing, or the `fork`, if there were many.
    Older = 8,
    /// Milliseconds by the clock.
    Elapsed = 9,
    /// The room that held and lost blocks take beyond the sizes that were asked for.
    HeldRounding = 10,
    LostRounding = 11,
    /// The rise of the peak of resident pages that are of files or of shared memory.
    Shared = 12,
    /// The size of shared anonymous mappings, which are not among the `Mapped`.
    SharedMapped = 13,
    /// How many descriptors are open, and may be.
    Descriptors = 14,
    DescriptorLimit = 15,
}

impl Quantity {
    pub const ALL: [Self; 16] = [
        Self::Held,
        Self::Lost,
        Self::Mapped,
        Self::Break,
        Self::Running,
        Self::Unjoined,
        Self::Heap,
        Self::Resident,
        Self::Older,
        Self::Elapsed,
        Self::HeldRounding,
        Self::LostRounding,
        Self::Shared,
        Self::SharedMapped,
        Self::Descriptors,
        Self::DescriptorLimit,
    ];
}

/// A path from a root to blocks: the kind of root, a word on which it is, and then the links.
pub mod holder {
    /// The word is a frame, with the address of the variable.
    pub const GLOBAL: u64 = 1;
    /// The word is a frame, with the executable and the distance below the thread pointer.
    pub const THREAD_LOCAL: u64 = 2;
    /// glibc's record of a thread, with the values of its keys and its result.
    pub const THREAD_RECORD: u64 = 3;
    /// The word is 1 for the main thread.
    pub const STACK: u64 = 4;
    /// The word is the record of the site that mapped it, or 0.
    pub const MAPPING: u64 = 5;
    pub const REGISTER: u64 = 6;

    /// A link is the record of the site of the blocks on the way, or 0, with these flags.
    pub const REPEATS: u64 = 1 << 63;
    pub const FOLLOWS_GAP: u64 = 1 << 62;
    pub const MOST_LINKS: usize = 10;
}

/// Each tally is two words: blocks, then bytes as the program asked for them.
pub mod counters {
    /// Judged unreachable, and not freed since.
    pub const LOST: usize = 0;
    /// Judged unreachable, and then freed, reallocated, written to or read.
    pub const HIDDEN: usize = 2;
    pub const WORDS: usize = 4;
}

/// A frame is a module's record (0 for none) above the file address of the last byte of a call.
pub const FRAME_ADDRESS_BITS: u32 = 40;
const _: () = assert!(WORDS <= 1 << (u64::BITS - FRAME_ADDRESS_BITS));
