//! The trigger: the size of the heap at which the next collection is due.

use super::building::Building;
use super::findings::Findings;
use super::limits::{Limits, Room};
use super::observations::{LARGE_HEAP, LEAST_GROWTH, Reason, Residence, Tuning, Usage};
use super::period::Period;
use super::rate::Rate;
use super::rounds::{Round, Rounds, Scope};
use super::speed::Speed;
use super::turnover::Turnover;
use super::wiping::{Wipe, Wiping};
use super::work::Work;
use crate::arch::HUGE_PAGE;
use crate::base::{KIB, MIB, MILLISECOND};
use crate::heap::origin::Origin;
use crate::stats::Cycle;
use crate::stats::marking::Obstacle;
use core::mem::replace;

/// The growth before the first collection, and the least for a fast leak. A small heap is quickly marked.
const FIRST_GROWTH: usize = 11 * MIB / 2;
/// After collections that find nothing, a program that frees may grow by this multiple of the
/// usual. One that only allocates may be building the data that it will leak beside.
const MOST_BACKOFF: usize = 2;
/// What any program may grow by after such collections.
const BACKED_OFF_GROWTH: usize = 32 * MIB;
/// A large heap that is only being built up may grow by this multiple of the usual...
const BUILDING_BACKOFF: usize = 3;
/// ...but by no more than this beyond it, should the same code begin to leak.
const MOST_BUILDING_GROWTH: usize = 1024 * MIB;
/// A pause for this much work is worth twice the memory to avoid, unless the data is only being built up.
const LONG_MARKING: usize = 512 * MIB;
/// Where nothing is reclaimed and blocks are only sampled, the profile asks for the markings it needs.
const SAMPLING_BACKOFF: usize = 16;

pub struct Pacer {
    tuning: Tuning,
    trigger: usize,
    period: Period,
    /// The most that the heap's objects may come to, as the last collection found.
    heap_limit: usize,
    mapping_limit: usize,
    findings: Findings,
    turnover: Turnover,
    has_outgrown_old: bool,
    wiping: Wiping,
    /// While a cycle runs beside the program, the trigger says when to finish it with the world stopped.
    /// That is after this much growth.
    marking_headroom: Option<usize>,
    rate: Rate,
    speed: Speed,
    building: Building,
    rounds: Rounds,
    pub limits: Limits,
}

impl Pacer {
    /// One that never asks for a collection, until it is [started](Self::start).
    pub const fn new() -> Self {
        Self {
            tuning: Tuning {
                growth_percent: 0,
                goes_by_rate: false,
                max_heap: None,
                stress: None,
                spills_eagerly: false,
            },
            trigger: usize::MAX,
            period: Period::FIRST,
            heap_limit: usize::MAX,
            mapping_limit: usize::MAX,
            findings: Findings::NONE,
            turnover: Turnover::new(),
            has_outgrown_old: false,
            wiping: Wiping::new(Wipe::Nothing),
            marking_headroom: None,
            rate: Rate::new(),
            speed: Speed::UNKNOWN,
            building: Building::new(),
            rounds: Rounds::new(),
            limits: Limits::new(),
        }
    }

    pub fn start(&mut self, tuning: Tuning) {
        self.tuning = tuning;
        let growth = if tuning.goes_by_rate {
            FIRST_GROWTH
        } else {
            LEAST_GROWTH
        };
        self.trigger = growth.min(tuning.max_heap.unwrap_or(usize::MAX) / 4 * 3);
        self.period.wary_trigger = self.trigger;
        self.wiping = Wiping::new(Wipe::Everything);
    }

    fn is_started(&self) -> bool {
        self.trigger < usize::MAX
    }

    /// A collection is due once more than this is in use...
    pub fn trigger(&self) -> usize {
        self.trigger
    }

    /// ...or more than this is stranded.
    pub fn stranded_trigger(&self) -> usize {
        self.rounds.most_stranded
    }

    /// The room below the limits is to be measured once more than this is in use.
    pub fn look_trigger(&self) -> usize {
        match self.is_started() {
            true => self.limits.next_look(),
            false => usize::MAX,
        }
    }

    /// New slabs are to lie in huge pages while less than this is in use. A small heap would not fill
    /// one that it takes just before a collection, and a sixteenth of a large one may be wasted so.
    pub fn huge_page_bound(&self) -> usize {
        match self.speed.is_slow {
            true => 0,
            false => (self.trigger.saturating_sub(HUGE_PAGE) / 15).saturating_mul(16),
        }
    }

    /// What was in use after the last collection.
    pub fn base(&self) -> usize {
        self.period.base
    }

    /// `fits` says that the heap's pages, with all that is free in them, are within the limits.
    pub fn after_look(&mut self, usage: &Usage, found: &Room, fits: bool) {
        let base = self.period.base;
        let heap_limit = found.heap_limit(base);
        let room = (heap_limit < usize::MAX).then(|| heap_limit.saturating_sub(base));
        self.heap_limit = heap_limit;
        self.limits.after_look(usage, found, room);
        if let Some(room) = room {
            let room = if fits { room } else { 0 };
            // The last of the room is for a cycle that is under way.
            let last = if self.marking_headroom.is_some() {
                room
            } else {
                0
            };
            self.collect_by(base + self.limits.most_growth(room).max(last));
        }
    }

    pub fn wipe(&self) -> Wipe {
        self.wiping.level
    }

    /// Counts allocation, freed or not, and says whether that calls for a collection. `origin` made the
    /// last of it.
    pub fn after_allocation(
        &mut self,
        usage: &Usage,
        bytes: usize,
        origin: Origin,
    ) -> Option<Reason> {
        self.speed.observe(usage, bytes, self.findings.is_fruitful);
        if !self.is_started() {
            return None;
        }
        let period = &mut self.period;
        let risen = usage.in_use.saturating_sub(period.most_in_use);
        period.allocated += bytes;
        period.allocated_in_bulk += if bytes > 2 * MIB { bytes } else { 0 };
        period.most_in_use += risen;
        let growth = [usage.in_use, period.base].map(|from| self.trigger.saturating_sub(from));
        self.wiping
            .after_allocation([bytes, period.allocated], risen, growth);
        self.rate.observe(usage);
        self.limits.after_allocation(usage);
        if let Some(headroom) = self.marking_headroom {
            self.collect_by(usage.in_use + headroom);
            return None;
        }
        self.trigger =
            (self.turnover).heed_dropped_objects(usage, &mut self.period, bytes, self.trigger);
        self.heed_rate(usage);
        // A limit that was set since the last collection is weighed by the next, which must come in time.
        if usage.mapping_limit < replace(&mut self.mapping_limit, usage.mapping_limit) {
            self.collect_by(usage.mapping_limit / 4);
        }
        self.building.sample(origin, bytes);
        // By then the recent rate is that of the new code.
        let wary_growth = self.period.wary_trigger.saturating_sub(self.period.base);
        if !self.building.explains(wary_growth.max(32 * LEAST_GROWTH)) {
            self.collect_by(self.period.wary_trigger);
        }
        [Reason::Stress, Reason::Turnover]
            .into_iter()
            .find(|&reason| self.is_due(usage, reason))
    }

    /// Brings the collection forward once the program has had its share of the time.
    fn heed_rate(&mut self, usage: &Usage) {
        let early = self.period.base.saturating_add(self.rate.least_growth);
        if !self.tuning.goes_by_rate || early >= self.trigger || self.period.has_rested {
            return;
        }
        let is_concurrent =
            self.rate.may_be_concurrent && self.obstacle(usage, Residence::UNKNOWN).is_none();
        let work = self.next_work(usage, Residence::UNKNOWN);
        if self.period.length(usage) >= self.rate.rest(work.marking, is_concurrent) {
            (self.period.has_rested, self.rate.is_early) = (true, usage.in_use < early);
            let to_come = self.wiping.growth_to_come(self.period.grown(usage));
            self.collect_by(early.max(usage.in_use + to_come));
        }
    }

    fn next_work(&self, usage: &Usage, residence: Residence) -> Work {
        self.findings
            .next_work(self.period.grown(usage))
            .within(residence)
    }

    /// What the heap may grow by while it is marked, without and with regard to its limits.
    fn headroom(&self, usage: &Usage, work: Work) -> [usize; 2] {
        let room = self.heap_limit.saturating_sub(usage.in_use);
        let free = self.rounds.headroom(usage, work.marking);
        let is_worth_more =
            work.marking >= LONG_MARKING && !self.building.explains(self.period.grown(usage));
        // Workers are many, and each would take that much.
        let halvings = u32::from(usage.is_worker) + u32::from(!is_worth_more);
        [
            free.unwrap_or(self.usual_growth(work.charged) >> halvings),
            room / 4 * 3,
        ]
    }

    /// Why a cycle had better stop the world.
    pub fn obstacle(&self, usage: &Usage, residence: Residence) -> Option<Obstacle> {
        let work = self.next_work(usage, residence);
        let start = (self.period.started.unwrap_or(0), self.period.base);
        // A service that has just loaded its data no longer grows at that rate.
        let start = self.speed.level_since(usage).unwrap_or(start);
        let needed = self.rate.growth_while_marking(usage, work.marking, start);
        match self.headroom(usage, work) {
            _ if self.rate.is_brief(work.marking) || self.rounds.outlast(work.marking) => {
                Some(Obstacle::Short)
            }
            // The estimate is rough, and to be outrun costs more than to stop at once.
            [free, _] if needed > free / 2 && !self.rate.has_kept_up => Some(Obstacle::Outrun),
            _ if self.rate.is_rewritten(usage, work.marking, &self.period) => {
                Some(Obstacle::Outrun)
            }
            // The bitmaps and the stack take some too.
            [_, below_limit] if needed / 2 * 3 + usage.in_use / 32 > below_limit => {
                Some(Obstacle::NearLimit)
            }
            _ => None,
        }
    }

    /// Takes note that a cycle has begun beside the program. Returns how much a thread may allocate
    /// between two looks at it, which is about a millisecond's worth.
    pub fn begin_marking(&mut self, usage: &Usage, residence: Residence) -> usize {
        self.wiping.begin_marking();
        let [free, below_limit] = self.headroom(usage, self.next_work(usage, residence));
        let headroom = free.min(below_limit);
        (self.trigger, self.marking_headroom) = (usage.in_use + headroom, Some(headroom));
        let milliseconds = 1 + (self.period.length(usage) / MILLISECOND) as usize;
        (self.period.allocated / milliseconds).clamp(KIB, 256 * KIB)
    }

    /// For such a cycle that has ended without a result.
    pub fn abandon_marking(&mut self, usage: &Usage) {
        if self.marking_headroom.take().is_some() {
            self.collect_by(usage.in_use + MIB);
        }
    }

    fn collect_by(&mut self, in_use: usize) {
        self.trigger = self.trigger.min(in_use);
    }

    pub fn is_due(&self, usage: &Usage, reason: Reason) -> bool {
        match reason {
            Reason::Growth => usage.in_use > self.trigger,
            Reason::Stress | Reason::Turnover if self.marking_headroom.is_some() => false,
            Reason::Stress => self
                .tuning
                .stress
                .is_some_and(|it| self.period.allocated >= it),
            Reason::Turnover => self.turnover.is_due(usage, &self.period, &self.findings),
            Reason::Stranded => usage.stranded_bytes > self.stranded_trigger(),
            Reason::OutOfMemory { .. } => !self.limits.is_starving(usage),
            Reason::Requested | Reason::Report => true,
        }
    }

    /// Whether more than one thread would mark sooner.
    pub fn is_worth_sharing(usage: &Usage) -> bool {
        usage.in_use >= LARGE_HEAP
    }

    /// Whether a worker should take what it inherited for its own: it is asked to find all garbage, or
    /// its own data has grown so large that a chain held by old garbage would cost more than the
    /// sharing saves.
    pub fn wants_old_garbage(&self, reason: Reason) -> bool {
        self.has_outgrown_old
            || !matches!(reason, Reason::Growth | Reason::Turnover | Reason::Stranded)
    }

    /// What the heap could still grow by at the last collection, or zero if nothing limits it.
    pub fn room_below_limits(&self) -> usize {
        match self.heap_limit {
            usize::MAX => 0,
            limit => limit.saturating_sub(self.period.base),
        }
    }

    pub fn is_near_limit(&self, usage: &Usage) -> bool {
        self.heap_limit.saturating_sub(usage.in_use) < usage.in_memory() / 2
    }

    /// Sets the trigger. For a program that leaks it returns the goal: the size that the heap will
    /// reach again, and so had better keep resident.
    pub fn after_collection(
        &mut self,
        usage: &Usage,
        reason: Reason,
        cycle: &Cycle,
    ) -> Option<usize> {
        let found = self.findings.with(usage, reason, cycle, &self.period);
        (self.findings, self.heap_limit) = (found, cycle.heap_limit);
        self.rounds.unjudged_bytes = cycle.unjudged_bytes;
        let (base, work) = (usage.in_use, found.work.charged);
        let room = self.heap_limit.saturating_sub(base);
        let kept = [base, cycle.unjudged_bytes];
        (self.wiping).after_collection(kept, found.garbage, self.period.allocated);
        self.rate.after_collection(usage, cycle, &found);
        self.turnover.after_collection(reason, &found);
        (self.limits).after_collection(reason, work, cycle.reclaimed_bytes, room);
        let old_bytes = cycle.census.old_bytes;
        self.has_outgrown_old = cycle.live_bytes.saturating_sub(old_bytes)
            > old_bytes / 2 + cycle.roots.unvisited_bytes / 16 + LEAST_GROWTH;

        let most_growth = self.limits.most_growth(room);
        let growth = self.growth(usage, reason, cycle).min(most_growth);
        self.grant(usage, growth);

        // A leak may only just have begun.
        let has_lost = found.is_fruitful || found.garbage > MIB;
        let may_be_building = reason == Reason::Growth && !has_lost && !usage.is_worker;
        if may_be_building && work >= 2 * LARGE_HEAP && self.building.explains(found.grown) {
            let longer = self.usual_growth(work).saturating_mul(BUILDING_BACKOFF);
            let longer = longer.min(growth.saturating_add(MOST_BUILDING_GROWTH));
            self.trigger = self
                .trigger
                .max(base.saturating_add(longer.min(most_growth / 2)));
        }
        self.building.after_collection(has_lost);
        let likely = match self.tuning.goes_by_rate {
            true => self.rate.least_growth.max(2 * found.grown),
            false => growth,
        };
        found.is_fruitful.then(|| base + growth.min(likely))
    }

    /// What a collection grants, far from any limit.
    fn growth(&self, usage: &Usage, reason: Reason, cycle: &Cycle) -> usize {
        let growth = self.backed_off_growth(usage);
        let growth = match self.findings.is_fruitful {
            true if self.tuning.goes_by_rate => (growth - LEAST_GROWTH / 2).max(FIRST_GROWTH),
            true => growth,
            false if reason == Reason::Turnover => {
                growth.max(self.period.wary_trigger.saturating_sub(usage.in_use))
            }
            // If the new data is as sparse as the old, this much more of it is as much memory.
            false => growth.max(cycle.untouched_bytes / 2),
        };
        let backoff = if usage.is_only_sampled {
            SAMPLING_BACKOFF
        } else {
            1
        };
        self.findings.rest_of(growth).saturating_mul(backoff)
    }

    fn usual_growth(&self, work: usize) -> usize {
        (work / 100)
            .saturating_mul(self.tuning.growth_percent)
            .saturating_add(LEAST_GROWTH)
    }

    fn backed_off_growth(&self, usage: &Usage) -> usize {
        let (usual, grown) = (
            self.usual_growth(self.findings.work.charged),
            self.findings.grown,
        );
        let frees = self.period.allocated > grown + grown / 4;
        let most = usual.saturating_mul(if frees { MOST_BACKOFF } else { 1 });
        // Workers are many, and each would take that much.
        let doublings = if usage.is_worker {
            0
        } else {
            self.findings.fruitless_in_a_row.min(4)
        };
        usual
            .saturating_mul(1 << doublings)
            .min(most.max(BACKED_OFF_GROWTH))
    }

    /// Trying again soon would only cost time.
    pub fn after_skip(&mut self, usage: &Usage) {
        self.turnover.put_off();
        self.rate.least_growth = usize::MAX;
        self.grant(usage, LEAST_GROWTH.max(usage.in_use / 2));
    }

    /// A child's growth is its own to pay for, so it does not inherit what its parent was granted.
    pub fn after_fork(&mut self, usage: &Usage) {
        self.abandon_marking(usage);
        self.findings.work = self.findings.work.inherited();
        self.has_outgrown_old = false;
        self.limits.after_fork(usage);
        if self.period.started.is_some() {
            let left = self.trigger.saturating_sub(usage.in_use);
            self.grant(usage, left.min(LEAST_GROWTH + usage.in_use / 10));
        }
    }

    fn grant(&mut self, usage: &Usage, growth: usize) {
        self.trigger = usage.in_use.saturating_add(growth);
        (self.mapping_limit, self.marking_headroom) = (usage.mapping_limit, None);
        self.period = Period::new(usage, self.trigger);
    }

    /// What a collection is to spill, if anything. `has_made_room` says that a file has gone.
    pub fn plan_round(
        &mut self,
        usage: &Usage,
        reason: Reason,
        has_made_room: bool,
    ) -> Option<Scope> {
        let is_pressed = self.tuning.spills_eagerly || self.is_near_limit(usage);
        self.rounds.plan(
            usage,
            reason,
            self.tuning.spills_eagerly,
            is_pressed,
            has_made_room,
        )
    }

    pub fn is_review_due(&self, usage: &Usage) -> bool {
        self.rounds.is_review_due(usage, self.is_near_limit(usage))
    }

    pub fn after_review(&mut self, usage: &Usage, reclaimed_bytes: usize) {
        self.rounds.after_review(usage, reclaimed_bytes);
    }

    pub fn after_round(&mut self, usage: &Usage, round: Round) {
        if let Some(growth) = self.rounds.after(usage, round) {
            self.collect_by(self.period.base + growth);
        }
    }

    pub fn put_off_tidying(&mut self, usage: &Usage) {
        self.rounds.put_off_tidying(usage);
    }
}
