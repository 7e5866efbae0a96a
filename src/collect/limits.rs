//! How much room the heap has below the limits on the process. It is read from files, so in a pause.

use crate::base::{MIB, Stopped};
use crate::config;
use crate::heap::{address_space, chunks, footprint};
use crate::os::clock::{self, SECOND};
use crate::os::{cgroup, limits};

const REFRESH_INTERVAL: u64 = 10 * SECOND;
/// Address space for two more threads.
const STACKS_BYTES: usize = 16 * MIB;

pub struct Limits {
    cgroup: Option<(cgroup::Limits, u64)>,
}

impl Limits {
    pub const fn new() -> Self {
        Self { cgroup: None }
    }

    pub fn processors(&mut self, _: &Stopped) -> usize {
        self.cgroup().processors.unwrap_or(usize::MAX)
    }

    fn cgroup(&mut self) -> cgroup::Limits {
        let now = clock::roughly_now();
        let fresh = self
            .cgroup
            .filter(|&(_, read)| now - read < REFRESH_INTERVAL);
        let (limits, _) = *self.cgroup.insert(fresh.unwrap_or_else(|| {
            // After `chroot` the files are gone, but the limits still hold.
            let limits =
                Some(cgroup::limits()).filter(|limits| *limits != cgroup::Limits::default());
            (
                limits.or(self.cgroup.map(|old| old.0)).unwrap_or_default(),
                now,
            )
        }));
        limits
    }

    /// Whether garbage among the spilled blocks could be why an allocation fails, and there is known to
    /// be memory to bring them back and look.
    pub fn allow_recall(&mut self, _: &Stopped) -> bool {
        let bytes: usize = chunks::bytes().iter().sum();
        if bytes == 0 || config::get().max_heap.is_none() && !address_space::is_limited() {
            return false;
        }
        let fits_group = |limit| limits::usage().is_ok_and(|it| it.private + bytes < limit / 4 * 3);
        self.cgroup().memory_bytes.is_none_or(fits_group)
            && limits::available_memory().is_some_and(|available| bytes < available / 4 * 3)
    }

    /// The most that the heap's objects may come to, or `usize::MAX`. Each limit is reduced by what
    /// it counts outside the heap; for a cgroup that leaves out the page cache, which can be evicted.
    /// `untouched_bytes` of the objects count only as address space.
    pub fn heap_bytes(&mut self, _: &Stopped, untouched_bytes: usize) -> usize {
        let cap = config::get().max_heap.unwrap_or(usize::MAX);
        let (mapped, data) =
            limits::on_mappings().map_or((usize::MAX, usize::MAX), |it| (it.mapped, it.data));
        let resident = self.cgroup().memory_bytes.unwrap_or(usize::MAX);
        if mapped.min(data).min(resident) == usize::MAX {
            return cap;
        }
        let usage = limits::usage().unwrap_or_default();
        let left = |limit: usize, used: usize, by_heap: usize, reserve: usize| match limit {
            usize::MAX => limit,
            // A sixteenth goes to state bytes, and as much to partly filled slabs.
            _ => limit.saturating_sub(used.saturating_sub(by_heap) + reserve) / 9 * 8,
        };
        let left_to_map = |limit: usize, used| {
            left(
                limit,
                used,
                footprint::mapped(),
                STACKS_BYTES.min(limit / 6),
            )
        };
        let heap_resident = footprint::bytes().saturating_sub(untouched_bytes);
        let in_memory = left(resident, usage.private, heap_resident, resident / 10);
        cap.min(left_to_map(mapped, usage.mapped))
            .min(left_to_map(data, usage.data))
            .min(in_memory.saturating_add(untouched_bytes))
    }
}
