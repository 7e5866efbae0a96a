//! Measuring the room that the heap has below the limits on the process and on its control group.
//!
//! That takes files, so it is done in each pause, and between pauses by a *look* that the program's
//! threads cannot notice.

use super::pacing;
use crate::base::relaxed::Flag;
use crate::base::{MIB, Mebibytes, Stopped};
use crate::config;
use crate::heap::{address_space, chunks, footprint, old, room};
use crate::os::clock::{self, SECOND};
use crate::os::{cgroup, limits, proxy, thread};
use crate::pace::{Group, Room};
use crate::stats::{self, warning};

const REFRESH_INTERVAL: u64 = 2 * SECOND;
/// Address space for two more threads.
const STACKS_BYTES: usize = 16 * MIB;

#[derive(Clone, Copy)]
pub struct Gauge {
    cgroup: cgroup::Groups,
    read_at: Option<u64>,
    /// What the last measurement found.
    group: Option<Group>,
    room: Room,
}

impl Gauge {
    pub const fn new() -> Self {
        Self {
            cgroup: cgroup::Groups::NONE,
            read_at: None,
            group: None,
            room: Room::UNLIMITED,
        }
    }

    pub fn processors(&mut self, _: &Stopped) -> usize {
        self.refresh(clock::roughly_now());
        self.cgroup.processors.unwrap_or(usize::MAX)
    }

    fn refresh(&mut self, now: u64) {
        if self.read_at.is_none_or(|it| now - it >= REFRESH_INTERVAL) {
            self.read_at = Some(now);
            // After `chroot` the files are gone, but the limits still hold.
            if let Some(limits) = cgroup::limits() {
                self.cgroup = limits;
            }
        }
    }

    /// The memory that could still be had from the group and from the machine, as last measured.
    pub fn free_memory(&self, _: &Stopped) -> usize {
        let in_group = self.group.map(|it| it.limit.saturating_sub(it.used));
        (limits::available_memory().unwrap_or(0)).min(in_group.unwrap_or(usize::MAX))
    }

    /// Whether garbage among the spilled blocks could be why an allocation fails, and there is known to
    /// be memory to bring them back and look.
    pub fn allow_recall(&self, stopped: &Stopped) -> bool {
        let bytes: usize = chunks::bytes().iter().sum();
        bytes > 0
            && (config::get().max_heap.is_some() || address_space::is_limited())
            && bytes < self.free_memory(stopped) / 4 * 3
    }

    pub fn room(&mut self, _: &Stopped) -> Room {
        self.measure(clock::roughly_now());
        self.room
    }

    /// Opens files, and uses no thread-local storage.
    fn measure(&mut self, now: u64) {
        self.refresh(now);
        let cap = config::get().max_heap.unwrap_or(usize::MAX);
        let (mapped, data) =
            limits::on_mappings().map_or((usize::MAX, usize::MAX), |it| (it.mapped, it.data));
        if mapped.min(data) == usize::MAX && self.cgroup.memory().is_empty() {
            (self.group, self.room) = (None, Room::private(cap));
            return;
        }
        let (usage, footprint) = (limits::usage().ok(), footprint::bytes());
        let own = usage.as_ref().map_or(footprint, |it| it.private);
        let usage = usage.unwrap_or_default();
        // Each limit is reduced by what it counts outside the heap.
        let left = |limit: usize, used: usize| match limit {
            usize::MAX => limit,
            _ => {
                let taken = used.saturating_sub(footprint::mapped()) + STACKS_BYTES.min(limit / 6);
                // A sixteenth goes to state bytes, and as much to partly filled slabs.
                limit.saturating_sub(taken) / 9 * 8
            }
        };
        let room = Room::private(cap.min(left(mapped, usage.mapped).min(left(data, usage.data))));
        let others = self.group.map_or(0, |it| it.used - it.own);
        let groups = self.cgroup.memory().iter().map(|it| Group {
            limit: it.limit,
            // The kernel's figures lag.
            used: it.unevictable().unwrap_or(own + others).max(own),
            own,
            spared: stats::totals().spared_bytes,
        });
        self.group = groups.min_by_key(|it| (it.limit - it.limit / 10) as isize - it.used as isize);
        let is_worker = old::parent().is_some();
        self.room = (self.group).map_or(room, |it| room.within(it, footprint, is_worker));
    }

    /// Tells whether it could be done without taking a descriptor that a thread might miss.
    fn measure_unnoticed(&mut self) -> bool {
        let now = clock::roughly_now();
        if thread::is_alone() {
            self.measure(now);
            return true;
        }
        let outcome = proxy::FOR_ROOTS.run_with_own_files((*self, now), |&(mut gauge, now), _| {
            gauge.measure(now);
            gauge
        });
        let measured = outcome.ok().flatten();
        measured.map(|it| *self = it).is_some()
    }

    /// Fits the heap to the room that was last measured, and tells the pacer.
    fn heed(&self) {
        let (ceiling, base) = (self.room.ceiling(), pacing::consult(|it, _| it.base()));
        let heap_limit = self.room.heap_limit(base);
        let fits = room::fit(ceiling, heap_limit);
        pacing::consult(|pacer, usage| pacer.after_look(usage, &self.room, fits));
    }

    /// Measures the room between collections. No handler of the program's may run meanwhile.
    pub fn look(&mut self) {
        if self.measure_unnoticed() {
            self.heed();
        }
    }

    /// Follows a collection, once the program runs again.
    pub fn after_cycle(&self, nanoseconds_stopped: u64) {
        static WARNED: Flag = Flag::new(false);
        self.heed();
        if pacing::consult(|pacer, usage| pacer.limits.after_pause(usage, nanoseconds_stopped)) {
            let live = Mebibytes(footprint::in_use());
            warning::warn_once(
                &WARNED,
                format_args!(
                    "{live} in use nearly fill the memory limit, and collections make no room; \
                     they will come less often, and allocations may fail"
                ),
            );
        }
    }
}
