//! The ledger: a file of 64-bit words that `cgc check` and `cgc leaks` create, and that every
//! process under them maps and adds to. The command compiles this file too.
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
}

/// What a note counts.
pub mod topic {
    /// Processes of the program in the text that have not come to an orderly end.
    pub const RUNNING: u64 = 1;
    /// About a `RUNNING`: processes that aborted.
    pub const ABORTED: u64 = 2;
    /// About a `RUNNING`: processes whose latest marking judged nothing, for the cause in the text.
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
