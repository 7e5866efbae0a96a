//! How a cycle was marked, and why not otherwise.

use cgc_abi::marking::{self, cause};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Way {
    #[default]
    Stopped,
    Concurrent,
    Snapshot,
}

impl Way {
    pub fn name(self) -> &'static str {
        match self {
            Self::Stopped => marking::STOPPED,
            Self::Concurrent => marking::CONCURRENT,
            Self::Snapshot => marking::SNAPSHOT,
        }
    }
}

/// Why the world stood still for the marking, or for the rest of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Short,
    Outrun,
    NearLimit,
    Alone,
    Interrupted,
    // These are likely to last.
    Setting,
    Stress,
    Profiling,
    Spilling,
    MappingLimit,
    RealTime,
    NoTracking,
    NoPageMap,
    OwnTracking,
    FilterDue,
    UnseenWriters,
    AlteredHeap,
    NoFork,
    Unforked,
    NoRoomForSnapshot,
    LostSnapshot,
    Failed,
}

impl Obstacle {
    pub fn is_lasting(self) -> bool {
        self as u8 >= Self::Setting as u8
    }

    /// Needs no escaping in JSON.
    pub fn text(self) -> &'static str {
        match self {
            Self::Short => cause::SHORT,
            Self::Outrun => cause::OUTRUN,
            Self::NearLimit => cause::NEAR_LIMIT,
            Self::Alone => "the only thread asked for the collection",
            Self::Interrupted => "the program kept interrupting the marking, or fell idle",
            Self::Setting => cause::SETTING,
            Self::Stress => "CGC_STRESS is set",
            Self::Profiling => "allocation sites are being tracked, for a report or for CGC_KEEP",
            Self::Spilling => {
                "spilled pages are in the way: they were altered, or a snapshot was asked for"
            }
            Self::MappingLimit => "the program's address space is limited or locked",
            Self::RealTime => "the program has asked, by mallopt, for no page faults",
            Self::NoTracking => cause::NO_TRACKING,
            Self::NoPageMap => cause::NO_PAGE_MAP,
            Self::OwnTracking => "the program has a userfaultfd of its own",
            Self::FilterDue => {
                "the program has given up new privileges, so a filter may come unseen"
            }
            Self::UnseenWriters => "a device, aio or io_uring may write to the program's memory",
            Self::AlteredHeap => "the program has protected or remapped pages of small blocks",
            Self::NoFork => "the program's seccomp filter leaves no way to take a snapshot",
            Self::Unforked => "a snapshot would lack a part of the heap, or /proc is out of reach",
            Self::NoRoomForSnapshot => {
                "a snapshot may double the memory, and there is no room for that"
            }
            Self::LostSnapshot => "the snapshot's process could not be made, or was killed",
            Self::Failed => "marking beside the program lacked memory, a thread or a system call",
        }
    }
}
