//! Simulated processes in a control group.

use super::super::{Pacer, Round, Tuning};
use super::*;
use crate::heap::origin::Origin;
use crate::roots::Workload;
use crate::stats::Cycle;
use std::vec::Vec;

const STEP: usize = 64 * KIB;
const OUT_OF_MEMORY: Reason = Reason::OutOfMemory {
    failures: 0,
    recalls: false,
};

struct Process {
    pacer: Pacer,
    /// The part of `live` that is its parent's.
    inherited: usize,
    live: usize,
    garbage: usize,
    /// Free room among the live objects that cannot be given back.
    waste: usize,
    collections: usize,
}

struct Machine {
    limit: usize,
    /// What processes without the library use.
    others: usize,
    processes: Vec<Process>,
    now: u64,
}

impl Process {
    fn footprint(&self) -> usize {
        self.live + self.garbage + self.waste
    }

    fn usage(&self, now: u64) -> Usage {
        Usage {
            now,
            in_use: self.live + self.garbage,
            mapping_limit: usize::MAX,
            is_worker: self.inherited > 0,
            ..Usage::default()
        }
    }

    fn collect(&mut self, now: u64, reason: Reason, room: Room) {
        let mut cycle = Cycle {
            live_bytes: self.live,
            reclaimed_bytes: core::mem::take(&mut self.garbage),
            heap_limit: room.heap_limit(self.live),
            roots: Workload {
                threads: 1,
                ..Workload::default()
            },
            ..Cycle::default()
        };
        cycle.census.old_bytes = self.inherited;
        self.collections += 1;
        let usage = self.usage(now);
        self.pacer.after_collection(&usage, reason, &cycle);
        let fits = self.footprint() <= room.ceiling();
        self.pacer.after_look(&usage, &room, fits);
    }
}

impl Machine {
    /// Sizes are in MiB.
    fn new(limit: usize, count: usize, live: usize, inherited: usize) -> Self {
        let process = |_| {
            let mut process = Process {
                pacer: Pacer::new(),
                inherited: inherited * MIB,
                live: (live + inherited) * MIB,
                garbage: 0,
                waste: 0,
                collections: 0,
            };
            process.pacer.start(Tuning {
                growth_percent: 80,
                goes_by_rate: false,
                max_heap: None,
                stress: None,
                spills_eagerly: false,
            });
            process.collect(0, Reason::Growth, Room::private(limit * MIB));
            process
        };
        Self {
            limit: limit * MIB,
            others: inherited * MIB,
            processes: (0..count).map(process).collect(),
            now: 0,
        }
    }

    fn used(&self) -> usize {
        let own = self
            .processes
            .iter()
            .map(|it| it.footprint() - it.inherited);
        self.others + own.sum::<usize>()
    }

    fn leak(&mut self, index: usize, bytes: usize) {
        for _ in 0..bytes / STEP {
            self.now += MILLISECOND;
            self.processes[index].garbage += STEP;
            let (limit, used) = (self.limit, self.used());
            assert!(used <= limit, "killed at {} ms", self.now / MILLISECOND);
            let process = &mut self.processes[index];
            let (usage, own) = (process.usage(self.now), process.footprint());
            let room = Room::UNLIMITED.within(
                Group {
                    limit,
                    used,
                    own,
                    spared: 0,
                },
                own,
                usage.is_worker,
            );
            let pacer = &mut process.pacer;
            pacer.after_allocation(&usage, STEP, Origin(1));
            if usage.in_use > pacer.look_trigger() {
                pacer.after_look(&usage, &room, own <= room.ceiling());
            }
            if pacer.is_due(&usage, Reason::Growth) {
                process.collect(self.now, Reason::Growth, room);
            }
        }
    }

    /// Each leaks `total` bytes, in turns of `turn`. Returns the most collections that one needed.
    fn leak_in_turns(&mut self, total: usize, turn: usize) -> usize {
        for round in 0..total / turn * self.processes.len() {
            self.leak(round % self.processes.len(), turn);
        }
        let collections = self.processes.iter().map(|it| it.collections);
        collections.max().unwrap()
    }
}

#[test]
fn workers_share_the_room_whether_they_run_together_or_in_turn() {
    for turn in [STEP, 5 * MIB, 100 * MIB] {
        let collections = Machine::new(512, 8, 0, 300).leak_in_turns(200 * MIB, turn);
        assert!(collections <= 50, "{turn}: {collections}");
    }
}

#[test]
fn many_unrelated_processes_fit_in_a_third_more_than_they_need() {
    for (count, live) in [(2, 200), (8, 50), (100, 4)] {
        for turn in [STEP, 7 * MIB] {
            Machine::new(520, count, live, 0).leak_in_turns(live * 7 * MIB, turn);
        }
    }
}

#[test]
fn room_that_was_granted_can_be_taken_by_another() {
    let mut machine = Machine::new(512, 1, 200, 0);
    machine.leak(0, 10 * MIB);
    machine.others = 240 * MIB;
    assert!(machine.leak_in_turns(500 * MIB, MIB) <= 50);
}

#[test]
fn a_lone_process_takes_most_of_the_room() {
    assert!(Machine::new(512, 1, 300, 0).leak_in_turns(1000 * MIB, MIB) <= 12);
}

#[test]
fn pages_count_and_not_only_objects() {
    let mut machine = Machine::new(512, 1, 300, 0);
    machine.processes[0].waste = 120 * MIB;
    assert!(machine.leak_in_turns(1000 * MIB, MIB) <= 40);
}

#[test]
fn collections_that_make_no_room_get_half_of_the_time() {
    const LENGTH: u64 = 100 * MILLISECOND;
    let mut machine = Machine::new(512, 1, 300, 0);
    let (process, mut now) = (&mut machine.processes[0], 0);
    while now < 100 * SECOND {
        now += MILLISECOND;
        if process.pacer.is_due(&process.usage(now), OUT_OF_MEMORY) {
            now += LENGTH;
            process.collect(now, OUT_OF_MEMORY, Room::private(300 * MIB));
            let usage = process.usage(now);
            process.pacer.limits.after_pause(&usage, LENGTH);
        }
    }
    assert!(
        (450..=520).contains(&process.collections),
        "{}",
        process.collections
    );
}

#[test]
fn reviews_cost_in_proportion_to_what_is_spilled() {
    let mut machine = Machine::new(512, 1, 16, 0);
    let (process, mut reviewed) = (&mut machine.processes[0], 0);
    while process.live < 8192 * MIB {
        process.live += 8 * MIB;
        let usage = Usage {
            spilled_bytes: process.live - 16 * MIB,
            ..process.usage(0)
        };
        if process.pacer.is_review_due(&usage) {
            reviewed += usage.in_use;
            process.pacer.after_review(&usage, 0);
        }
        process.pacer.plan_round(&usage, Reason::Growth, false);
        process.pacer.after_round(&usage, Round::Done(8 * MIB));
    }
    assert!((2048 * MIB..=process.live * 4 / 3).contains(&reviewed));
}
