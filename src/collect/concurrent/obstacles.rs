//! Whether a cycle is to be marked beside the program. All of this runs in its first pause.

use crate::base::{MIB, Stopped};
use crate::collect::pacing;
use crate::config::{self, MarkingMode};
use crate::heap::{Coverage, address_space, altered, chunks, footprint};
use crate::os::writes::{self, WriteTracker};
use crate::os::{confinement, file, limits, proxy};
use crate::pace::{Reason, Residence};
use crate::roots::Roots;
use crate::stats::marking::Obstacle;
use crate::world::Pause;
use crate::{profile, spill};

/// What is resident, for an estimate of the work.
pub fn residence(_: &Stopped, coverage: Coverage) -> Residence {
    let resident = limits::usage().map_or(usize::MAX, |it| it.resident);
    let outside = |bytes: usize| bytes.saturating_sub(footprint::bytes());
    // The first figure is quicker to get, but takes in the files that are merely mapped.
    let anonymous = (outside(resident) >= 64 * MIB)
        .then(|| limits::anonymous_bytes().ok())
        .flatten();
    Residence {
        bytes: resident,
        outside_heap: anonymous.map_or(0, outside),
        on_disk: usize::from(coverage.is_full()) * chunks::used_bytes().iter().sum::<usize>(),
    }
}

pub fn first_of<const N: usize>(checks: [(bool, Obstacle); N]) -> Result<(), Obstacle> {
    checks
        .into_iter()
        .find(|check| check.0)
        .map_or(Ok(()), |check| Err(check.1))
}

/// What can be told without a look at the roots.
pub fn of_process(pause: &Pause, reason: Reason, residence: Residence) -> Result<(), Obstacle> {
    let settings = config::get();
    let is_auto = settings.marking == MarkingMode::Auto;
    // A snapshot is taken of any small heap, but one that is outrun only adds to the wait.
    let is_paced =
        is_auto || settings.marking == MarkingMode::Snapshot && settings.stress.is_none();
    let by_pace = is_paced
        .then(|| pacing::consult(|pacer, usage| pacer.obstacle(usage, residence)))
        .flatten()
        .filter(|&it| is_auto || it != Obstacle::Short);
    let is_awaited = matches!(
        reason,
        Reason::Requested | Reason::Report | Reason::Stranded
    );
    first_of([
        (settings.marking == MarkingMode::Stopped, Obstacle::Setting),
        (by_pace == Some(Obstacle::Short), Obstacle::Short),
        (is_auto && settings.stress.is_some(), Obstacle::Stress),
        (
            profile::is_on() || profile::is_dry_run(),
            Obstacle::Profiling,
        ),
        (
            settings.marking == MarkingMode::Snapshot && chunks::are_enabled(),
            Obstacle::Spilling,
        ),
        (address_space::is_limited(), Obstacle::MappingLimit),
        (address_space::keeps_large_pages(), Obstacle::RealTime),
        (writes::program_has_own(), Obstacle::OwnTracking),
        (confinement::awaits_filter(), Obstacle::FilterDue),
        (proxy::are_copies_forbidden(), Obstacle::Failed),
        (
            matches!(reason, Reason::OutOfMemory { .. }),
            Obstacle::NearLimit,
        ),
        (
            is_auto && is_awaited && pause.threads().next().is_none(),
            Obstacle::Alone,
        ),
    ])?;
    if settings.marking != MarkingMode::Snapshot {
        file::with_spare(WriteTracker::open).map_err(|_| Obstacle::NoTracking)?;
    }
    by_pace.map_or(Ok(()), Err)
}

/// This must hold in every pause.
pub fn of_roots(roots: &Roots) -> Result<(), Obstacle> {
    first_of([
        (roots.page_map.is_none(), Obstacle::NoPageMap),
        (profile::is_on(), Obstacle::Profiling),
        (roots.has_unseen_writers(), Obstacle::UnseenWriters),
        (is_heap_altered(roots), Obstacle::AlteredHeap),
        (
            !spill::all_are_plain() || !roots.file_backed_is_readable(),
            Obstacle::Spilling,
        ),
    ])
}

pub fn is_heap_altered(roots: &Roots) -> bool {
    altered::any_in_small_space() || !roots.small_objects_are_readable()
}
