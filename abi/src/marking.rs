//! The words of the log and the status for how a collection was marked, where the command acts on them.

pub const STOPPED: &str = "stopped";
pub const CONCURRENT: &str = "concurrent";
pub const SNAPSHOT: &str = "snapshot";

/// Why the program stood still for the marking.
pub mod cause {
    pub const SHORT: &str = "the pause is short anyway";
    pub const OUTRUN: &str = "the heap grows or changes faster than it can be marked";
    pub const NEAR_LIMIT: &str = "memory is near its limit";
    pub const SETTING: &str = "CGC_MARKING says so";
    pub const NO_TRACKING: &str =
        "the kernel does not track writes: it is older than 6.7, or a filter refuses userfaultfd";
    pub const NO_PAGE_MAP: &str =
        "the page map in /proc is out of reach, as after a change of user";
}
