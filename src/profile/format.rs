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
}

/// Each tally is two words: blocks, then bytes as the program asked for them.
pub mod counters {
    /// Judged unreachable, and not freed since.
    pub const LOST: usize = 0;
    /// Judged unreachable, and then freed or reallocated.
    pub const HIDDEN: usize = 2;
    pub const WORDS: usize = 4;
}

/// A frame is a module's record (0 for none) above the file address of the last byte of a call.
pub const FRAME_ADDRESS_BITS: u32 = 40;
const _: () = assert!(WORDS <= 1 << (u64::BITS - FRAME_ADDRESS_BITS));
