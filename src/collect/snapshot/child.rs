//! The child's work: a collection as in a pause, up to the point of reclaiming.

use super::channel::{Channel, Milestone};
use super::findings;
use crate::base::{Address, Extent};
use crate::collect::judge;
use crate::collect::plan::Plan;
use crate::heap::{self, Coverage, View};
use crate::inspect;
use crate::mark::{Condemned, Options};
use crate::os::child;
use crate::pace::Room;
use crate::roots::split::Split;
use crate::roots::{Roots, SkipCause, Workload};
use crate::stats::marking::Way;

/// What the pause leaves to the child.
pub struct Task<'a, 'b> {
    pub plan: &'a Plan,
    pub room: Room,
    pub roots: &'a mut Roots<'b>,
    pub split: &'a Split,
    /// The pointers that the pause has found, and what it took to find them.
    pub pointers: &'a [Address],
    pub workload: Workload,
}

impl Task<'_, '_> {
    pub fn run(&mut self, channel: &mut Channel) -> Result<(), SkipCause> {
        channel.announce(Milestone::Detached);
        inspect::withdraw();
        let unscanned = self.roots.survey_after_fork()?;
        child::become_expendable();

        let unforked = self.roots.find_unforked()?;
        channel.send(|put| unforked.iter().copied().for_each(put))?;
        channel.announce(Milestone::Surveyed);
        let is_read = |&it: &Extent| self.split.has_read(it) && !heap::extent().contains(it.start);
        if !unforked.iter().all(is_read) {
            return Ok(());
        }
        channel.announce(Milestone::Marking);

        // The program needs processors too.
        let options = Options {
            markers: (self.plan.marking.markers / 2).max(1),
            ..self.plan.marking
        };
        // SAFETY: the heap is here in full, `unscanned` lists what cannot be read, and there is no other
        // thread. A slice is readable.
        let (mut garbage, workload) = unsafe {
            Condemned::find(
                View::new(self.roots.pause, Coverage::Partial, &unscanned),
                options,
                |marker| {
                    marker.scan(Extent::of(self.pointers));
                    self.roots.visit_after_fork(self.split, marker)
                },
            )
        }?;
        let mut cycle = judge::run(self.plan, self.roots, &mut garbage, self.room);
        cycle.way = Way::Snapshot;
        cycle.roots = Workload {
            bytes: self.workload.bytes + workload.bytes,
            blank_bytes: self.workload.blank_bytes + workload.blank_bytes,
            ..self.workload
        };
        findings::send(channel, &garbage, cycle)?;
        channel.announce(Milestone::Done);
        Ok(())
    }
}
