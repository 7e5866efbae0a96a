//! The settings and their defaults.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collector {
    MarkDontSweep,
    MarkSweep,
    None,
}

impl Collector {
    pub fn name(self) -> &'static str {
        match self {
            Self::MarkDontSweep => "mark-dont-sweep",
            Self::MarkSweep => "mark-sweep",
            Self::None => "none",
        }
    }
}

/// Whether the program runs while the heap is marked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MarkingMode {
    /// Where it can, and a pause would be long.
    Auto,
    Stopped,
    /// In a forked child, wherever it can.
    Snapshot,
    /// Wherever it can, which is for testing.
    Concurrent,
}

impl MarkingMode {
    pub const ALL: [Self; 4] = [Self::Auto, Self::Stopped, Self::Snapshot, Self::Concurrent];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Stopped => "stopped",
            Self::Snapshot => "snapshot",
            Self::Concurrent => "concurrent",
        }
    }
}

/// What `free` does with a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FreeMode {
    /// Recycles it at once.
    Honor,
    /// Empties it, and leaves it until nothing points to it.
    Quarantine,
    /// Leaves it intact until then.
    Ignore,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pointers {
    /// At any byte offset, or aligned with a tag in the top bits.
    Any,
    Aligned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stats<'a> {
    Off,
    Summary,
    File(&'a [u8]),
}

/// Text borrows from the environment, which the program may overwrite: copy it at start-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings<'a> {
    pub collector: Collector,
    pub free: FreeMode,
    /// Without it, growth goes by the rate of the leak.
    pub growth_percent: Option<usize>,
    pub marking: MarkingMode,
    pub max_heap: Option<usize>,
    pub stress: Option<usize>,
    /// The allowance for sparing, where the default is not to apply.
    pub spare: Option<usize>,
    /// The directory for cold memory.
    pub spill: Option<&'a [u8]>,
    pub spill_max: Option<usize>,
    pub spill_eagerly: bool,
    pub stats: Stats<'a>,
    pub pointers: Pointers,
    pub markers: Option<usize>,
    pub keep: Option<&'a [u8]>,
    /// The path of the ledger of `cgc check` or `cgc leaks`.
    pub ledger: Option<&'a [u8]>,
}

impl Settings<'_> {
    /// The most that growth by rate comes to.
    pub const MOST_GROWTH_PERCENT: usize = 80;
    pub const DEFAULT: Self = Self {
        collector: Collector::MarkDontSweep,
        free: FreeMode::Honor,
        growth_percent: None,
        marking: MarkingMode::Auto,
        max_heap: None,
        stress: None,
        spare: None,
        spill: None,
        spill_max: None,
        spill_eagerly: false,
        stats: Stats::Off,
        pointers: Pointers::Any,
        markers: None,
        keep: None,
        ledger: None,
    };
}
