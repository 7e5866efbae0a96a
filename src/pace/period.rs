//! What has happened since the last collection.

use super::observations::Usage;

pub(super) struct Period {
    pub started: Option<u64>,
    /// The bytes in use at its start, and the part of those in large objects.
    pub base: usize,
    pub large_base: usize,
    /// The trigger that applies once other code than that which has been building allocates.
    pub wary_trigger: usize,
    pub allocated: usize,
    /// The part of that in blocks of several MiB.
    pub allocated_in_bulk: usize,
    pub most_in_use: usize,
    /// The bytes allocated since most of `large_base` was freed.
    pub since_drop: usize,
    /// The program has had its share of the time.
    pub has_rested: bool,
}

impl Period {
    pub const FIRST: Self = Self {
        started: None,
        base: 0,
        large_base: 0,
        wary_trigger: usize::MAX,
        allocated: 0,
        allocated_in_bulk: 0,
        most_in_use: 0,
        since_drop: 0,
        has_rested: false,
    };

    pub fn new(usage: &Usage, trigger: usize) -> Self {
        Self {
            started: Some(usage.now),
            base: usage.in_use,
            large_base: usage.large_bytes.min(usage.in_use),
            wary_trigger: trigger,
            most_in_use: usage.in_use,
            ..Self::FIRST
        }
    }

    pub fn length(&self, usage: &Usage) -> u64 {
        usage.now.saturating_sub(self.started.unwrap_or(0))
    }

    pub fn grown(&self, usage: &Usage) -> usize {
        usage.in_use.saturating_sub(self.base)
    }
}
