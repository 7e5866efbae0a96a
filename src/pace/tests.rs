//! Simulated programs.

use super::*;
use crate::base::{KIB, MIB, MILLISECOND};
use crate::heap::origin::Origin;
use crate::roots::Workload;
use crate::stats::Cycle;
use crate::stats::marking::{Obstacle, Way};

const TUNING: Tuning = Tuning {
    growth_percent: 80,
    goes_by_rate: false,
    max_heap: None,
    stress: None,
    spills_eagerly: false,
};

/// A program that allocates a MiB each millisecond, and a collector that finds all its garbage.
struct Program {
    pacer: Pacer,
    now: u64,
    origin: Origin,
    limit: usize,
    /// What marking a KiB takes, in nanoseconds, and why that must stop the world.
    cost: u64,
    obstacle: Option<Obstacle>,
    /// The time in all collections.
    collecting: u64,
    live: usize,
    garbage: usize,
    peak: usize,
    collections: usize,
    /// Those of them that stopped the world.
    pauses: usize,
    /// The live bytes of all collections.
    marked: usize,
    /// The MiB that were allocated while anything, and while everything, was wiped.
    wiped: [usize; 2],
}

impl Program {
    fn new(limit: usize) -> Self {
        Self::tuned(TUNING, limit)
    }

    fn tuned(tuning: Tuning, limit: usize) -> Self {
        let mut pacer = Pacer::new();
        pacer.start(tuning);
        Self {
            pacer,
            now: 0,
            origin: Origin(1),
            limit,
            cost: 0,
            obstacle: Some(Obstacle::NoTracking),
            collecting: 0,
            live: 0,
            garbage: 0,
            peak: 0,
            collections: 0,
            pauses: 0,
            marked: 0,
            wiped: [0; 2],
        }
    }

    /// One that has built up its data, and whose counts start from there.
    fn with_live(live: usize, limit: usize) -> Self {
        Self::new(limit).built_up(live)
    }

    /// One with the default tuning, whose collections take time.
    fn by_rate(live: usize, obstacle: Option<Obstacle>) -> Self {
        let tuning = Tuning {
            goes_by_rate: true,
            ..TUNING
        };
        let program = Self {
            cost: 600,
            obstacle,
            ..Self::tuned(tuning, usize::MAX)
        };
        program.built_up(live)
    }

    fn built_up(self, live: usize) -> Self {
        let mut program = self;
        program.run(live / MIB, MIB, 0);
        Self {
            collecting: 0,
            origin: Origin(2),
            peak: 0,
            collections: 0,
            pauses: 0,
            marked: 0,
            wiped: [0; 2],
            ..program
        }
    }

    fn usage(&self) -> Usage {
        Usage {
            now: self.now,
            in_use: self.live + self.garbage,
            mapping_limit: usize::MAX,
            ..Usage::default()
        }
    }

    /// Of each MiB it keeps some, leaks some, and frees the rest.
    fn run(&mut self, mebibytes: usize, kept: usize, leaked: usize) {
        for _ in 0..mebibytes {
            self.now += MILLISECOND;
            self.wiped[0] += usize::from(self.pacer.wipe() != Wipe::Nothing);
            self.wiped[1] += usize::from(self.pacer.wipe() == Wipe::Everything);
            (self.live, self.garbage) = (self.live + kept, self.garbage + leaked);
            let usage = self.usage();
            self.peak = self.peak.max(usage.in_use);
            let reason = self
                .pacer
                .after_allocation(&usage, MIB, self.origin)
                .unwrap_or(Reason::Growth);
            if self.pacer.is_due(&usage, reason) {
                self.collect(reason);
            }
        }
    }

    fn collect(&mut self, reason: Reason) {
        let obstacle = (self.obstacle).or(self.pacer.obstacle(&self.usage(), Residence::UNKNOWN));
        self.pauses += usize::from(obstacle.is_some());
        let length = (self.live / KIB) as u64 * self.cost;
        (self.now, self.collecting) = (self.now + length, self.collecting + length);
        let cycle = Cycle {
            way: obstacle.map_or(Way::Concurrent, |_| Way::Stopped),
            obstacle,
            length,
            live_bytes: self.live,
            reclaimed_bytes: core::mem::take(&mut self.garbage),
            heap_limit: self.limit,
            roots: Workload {
                threads: 1,
                ..Workload::default()
            },
            ..Cycle::default()
        };
        (self.collections, self.marked) = (self.collections + 1, self.marked + self.live);
        self.pacer.after_collection(&self.usage(), reason, &cycle);
    }
}

#[test]
fn a_small_steady_program_is_never_collected() {
    for mut program in [
        Program::with_live(6 * MIB, usize::MAX),
        Program::by_rate(6 * MIB, None),
    ] {
        program.run(100_000, 0, 0);
        assert_eq!(program.collections, 0);
    }
}

#[test]
fn a_large_steady_program_is_collected_ever_more_seldom() {
    let mut program = Program::with_live(200 * MIB, usize::MAX);
    program.run(1_000_000, 0, 0);
    assert!(
        (1..=6).contains(&program.collections),
        "{}",
        program.collections
    );
}

#[test]
fn dropped_data_is_found_without_growth() {
    let mut program = Program::with_live(200 * MIB, usize::MAX);
    program.garbage = core::mem::replace(&mut program.live, 0);
    program.run(1000, 0, 0);
    assert_eq!(program.garbage, 0);
}

#[test]
fn a_first_collection_for_turnover_grants_only_the_usual() {
    let mut program = Program::new(usize::MAX);
    program.live = 60 * MIB;
    program.collect(Reason::Turnover);
    assert!(program.pacer.trigger() <= 120 * MIB);
}

#[test]
fn building_marks_each_byte_about_once() {
    let mut program = Program::new(usize::MAX);
    program.run(1024, MIB, 0);
    assert!(
        program.marked <= program.live * 5 / 4,
        "{}",
        program.marked / MIB
    );
}

#[test]
fn a_leak_stays_near_twice_the_live_data_whatever_its_speed() {
    for (live, leaked) in [
        (2 * MIB, MIB),
        (300 * MIB, MIB),
        (2 * MIB, 4 * KIB),
        (300 * MIB, 4 * KIB),
    ] {
        let mut program = Program::with_live(live, usize::MAX);
        program.run(400_000, 0, leaked);
        assert!(
            program.peak <= 2 * live + 16 * MIB,
            "{live} {leaked}: {}",
            program.peak / MIB
        );
    }
}

#[test]
fn a_fast_leak_costs_about_a_byte_of_marking_for_each_byte() {
    let mut program = Program::with_live(300 * MIB, usize::MAX);
    program.run(20_000, 0, MIB);
    assert!(
        program.marked <= 20_000 * MIB * 3 / 2,
        "{}",
        program.marked / MIB
    );
}

#[test]
fn a_slow_leak_is_collected_after_an_eighth() {
    for (live, obstacle) in [
        (64 * MIB, None),
        (1024 * MIB, None),
        (1024 * MIB, Some(Obstacle::NoTracking)),
    ] {
        let mut program = Program::by_rate(live, obstacle);
        program.run(1_000_000, 0, KIB);
        assert!(
            program.peak <= live + live / 6,
            "{live}: {}",
            program.peak / MIB
        );
    }
}

#[test]
fn a_faster_leak_gets_more_growth_the_more_its_cycles_are_felt() {
    let run = |obstacle| {
        let mut program = Program::by_rate(1024 * MIB, obstacle);
        program.run(400_000, 0, 16 * KIB);
        (program.peak / MIB, program.now / program.collecting)
    };
    let (beside, stopped) = (run(None), run(Some(Obstacle::NoTracking)));
    assert!(beside.0 <= 1200 && beside.1 >= 4, "{beside:?}");
    assert!(
        (1400..=1860).contains(&stopped.0) && stopped.1 >= 25,
        "{stopped:?}"
    );
}

#[test]
fn a_leak_that_outruns_the_marker_gets_all_its_growth() {
    let mut program = Program::by_rate(300 * MIB, None);
    program.run(20_000, 0, MIB);
    assert!(
        program.marked <= 20_000 * MIB * 3 / 2,
        "{}",
        program.marked / MIB
    );
}

#[test]
fn a_large_heap_gets_the_room_to_be_marked_beside_a_faster_leak() {
    let pauses = |live| {
        let mut program = Program::by_rate(live, None);
        program.run(20_000, 0, 256 * KIB);
        (program.pauses, program.collections)
    };
    assert!(matches!(pauses(1024 * MIB), (0, 2..)));
    assert!(matches!(pauses(256 * MIB), (pauses, all @ 2..) if pauses == all));
}

#[test]
fn data_that_is_built_up_as_fast_is_not_marked_beside_the_program() {
    let mut program = Program::new(usize::MAX);
    program.obstacle = None;
    program.run(16 * 1024, 256 * KIB, 0);
    assert!(program.marked > 1024 * MIB && program.pauses == program.collections);
}

#[test]
fn a_heap_that_is_quickly_read_is_marked_in_one_pause() {
    let obstacle = |live, cost| {
        let mut program = Program::by_rate(live, Some(Obstacle::Outrun));
        program.cost = cost;
        program.collect(Reason::Growth);
        program.run(100, 0, 0);
        (program.pacer).obstacle(&program.usage(), Residence::UNKNOWN)
    };
    assert_eq!(obstacle(64 * MIB, 50), Some(Obstacle::Short));
    assert_eq!(obstacle(64 * MIB, 600), None);
    assert_eq!(obstacle(256 * MIB, 10), None);
}

#[test]
fn a_marker_that_has_kept_up_is_trusted_over_the_estimate() {
    let pauses = |first_leak| {
        let mut program = Program::by_rate(256 * MIB, None);
        program.run(20_000, 0, first_leak);
        program.pauses = 0;
        program.run(4000, 0, MIB);
        program.pauses
    };
    assert_eq!(pauses(32 * KIB), 0);
    assert!(pauses(MIB) > 10);
}

#[test]
fn the_rate_of_loading_is_soon_forgotten() {
    let mut program = Program::by_rate(256 * MIB, None);
    program.live -= 4 * MIB;
    program.run(4, 0, KIB);
    let obstacle = (program.pacer).obstacle(&program.usage(), Residence::UNKNOWN);
    assert_eq!(obstacle, None);
}

#[test]
fn a_large_free_does_not_hide_the_rate() {
    let mut program = Program::by_rate(256 * MIB, None);
    program.run(64, MIB, 0);
    program.live -= 48 * MIB;
    program.run(4, MIB, 0);
    let obstacle = (program.pacer).obstacle(&program.usage(), Residence::UNKNOWN);
    assert_eq!(obstacle, Some(Obstacle::Outrun));
}

#[test]
fn code_that_has_begun_to_lose_blocks_no_longer_counts_as_building() {
    let grant = |lost| {
        let mut program = Program::with_live(300 * MIB, usize::MAX);
        (program.origin, program.garbage) = (Origin(1), lost);
        program.collect(Reason::Growth);
        program.pacer.trigger() - program.live
    };
    assert!(grant(0) > 2 * grant(2 * MIB));
}

#[test]
fn only_a_heap_that_grows_fast_gets_huge_pages() {
    let gets_them = |kept, leaked| {
        let mut program = Program::with_live(300 * MIB, usize::MAX);
        program.run(10_000, kept, leaked);
        program.pacer.huge_page_bound() > 0
    };
    assert!(gets_them(MIB / 6, 0) && gets_them(0, MIB));
    assert!(!gets_them(64 * KIB, 0) && !gets_them(0, 64 * KIB));
}

#[test]
fn slow_growth_without_garbage_soon_ends_the_early_collections() {
    let mut program = Program::by_rate(64 * MIB, None);
    program.run(1_000_000, KIB, 0);
    assert!(program.collections <= 14, "{}", program.collections);
}

#[test]
fn near_a_limit_it_stays_below_and_does_not_only_collect() {
    let mut program = Program::with_live(300 * MIB, 360 * MIB);
    program.run(4000, 0, MIB);
    assert!(program.peak <= 360 * MIB, "{}", program.peak / MIB);
    assert!(program.collections <= 4000 / 32, "{}", program.collections);
}

#[test]
fn a_worker_does_not_inherit_its_parents_grant() {
    let mut program = Program::with_live(300 * MIB, usize::MAX);
    program.collect(Reason::Growth);
    program.pacer.after_fork(&program.usage());
    assert!(program.pacer.trigger() <= 340 * MIB);
}

#[test]
fn spilling_rests_after_a_failure_and_keeps_up_while_it_works() {
    let mut program = Program::with_live(100 * MIB, usize::MAX);
    let mut round = |outcome| {
        program.live += 4 * MIB;
        program.collect(Reason::Growth);
        let usage = program.usage();
        let scope = program.pacer.plan_round(&usage, Reason::Growth, false);
        program.pacer.after_round(&usage, outcome);
        (
            scope,
            program.pacer.trigger() - usage.in_use <= usage.in_use / 4,
        )
    };
    assert_eq!(round(Round::Done(32 * MIB)), (Some(Scope::Cold), true));
    assert_eq!(round(Round::Failed(0)), (Some(Scope::Cold), false));
    assert_eq!(round(Round::Empty), (None, false));
    assert_eq!(round(Round::Done(32 * MIB)), (Some(Scope::Cold), true));
}

#[test]
fn wiping_ends_with_growth_and_with_a_leak() {
    let mut program = Program::with_live(20 * MIB, usize::MAX);
    program.run(64, 0, MIB);
    program.run(100_000, 0, 0);
    assert!(program.wiped[0] <= 1000, "{:?}", program.wiped);
}

/// A chain looks like live data that grows.
#[test]
fn slow_growth_without_garbage_is_wiped_in_long_stretches() {
    let mut program = Program::new(usize::MAX);
    program.run(120_000, KIB, 0);
    assert!(
        program.wiped.iter().all(|it| (3_000..15_000).contains(it)),
        "{:?}",
        program.wiped
    );
}
