//! The candidates that are left, as garbage. The program may still use those whose pointers it hides.

use super::Candidates;
use crate::base::{Address, Extent, MIB};
use crate::heap::origin::Origin;
use crate::heap::state::Flags;
use crate::heap::unstopped::Reclaimer;
use crate::heap::{Coverage, Object};
use crate::mark::garbage::Garbage;

/// What may be removed for the pointers that the program stores in removed objects, at each rescan.
const LATE_LIMIT: usize = MIB;

impl Candidates {
    /// The first candidate from `from` on.
    fn next(&self, mut from: Address) -> Option<Object> {
        loop {
            let start = self.bits.next(from)?;
            match Object::allocated_at(start) {
                Some(object) => return Some(object),
                None => from = start + 1,
            }
        }
    }

    fn members(&self) -> impl Iterator<Item = Object> {
        let all = core::iter::successors(self.next(Address::NULL), |it| {
            self.next(it.extent.start + 1)
        });
        all.filter(|it| !self.removed.has(it.extent.start))
    }

    pub fn contains(&self, object: Object) -> bool {
        self.bits.has(object.extent.start) && !self.removed.has(object.extent.start)
    }

    /// Must come between the end of marking and any judge.
    pub fn measure(&mut self) {
        self.garbage_bytes = self.members().map(|it| it.extent.len()).sum();
    }

    fn finish_tracing(&mut self) {
        while self.trace_some(None) && self.outcome.is_ok() {}
    }

    pub(super) fn follow_written_removed(&mut self) {
        let mut parts = core::mem::take(&mut self.written_removed);
        self.remove_reachable(parts.iter().copied(), LATE_LIMIT);
        parts.clear();
        self.written_removed = parts;
    }

    /// Frees up to `count` members from `from` on, and moves that on. Returns their size, or `None` if
    /// there was no candidate left. A hidden object may have been freed and its slot used again since
    /// the judges saw it, so the origins that `is_kept` have the last word.
    ///
    /// # Safety
    /// Marking must have ended, in a pause, after the last judge.
    pub unsafe fn reclaim(
        &self,
        from: &mut Address,
        count: usize,
        poisons: bool,
        is_kept: impl Fn(Origin) -> bool,
    ) -> Option<usize> {
        let (mut reclaimer, mut bytes) = (Reclaimer::new(poisons), None);
        for _ in 0..count {
            let Some(object) = self.next(*from) else {
                break;
            };
            *from = object.extent.start + 1;
            self.coverage.open(object.extent.start);
            let is_member = !self.removed.has(object.extent.start)
                && (object.state.get().was_freed() || !is_kept(object.origin()));
            bytes = Some(bytes.unwrap_or(0) + if is_member { object.extent.len() } else { 0 });
            if is_member {
                // SAFETY: the caller's promise.
                unsafe { reclaimer.free(object) };
            }
        }
        bytes
    }
}

impl Garbage for Candidates {
    fn bytes(&self) -> usize {
        self.garbage_bytes
    }

    fn coverage(&self) -> Coverage {
        self.coverage
    }

    fn for_each_watched(&self, mut visit: impl FnMut(Object, Origin)) {
        let lost = self.members().filter(|it| !it.state.get().was_freed());
        lost.inspect(|it| self.coverage.open(it.extent.start))
            .filter(|it| !it.origin().is_leaking())
            .for_each(|it| visit(it, it.origin()));
    }

    fn remove(&mut self, object: Object, flags: Flags) {
        let start = object.extent.start;
        if self.bits.has(start) && !self.removed.has(start) {
            self.removed.set(start, true);
            self.garbage_bytes = self.garbage_bytes.saturating_sub(object.extent.len());
            object.state.add_flags_if_allocated(flags);
        }
    }

    fn remove_all(&mut self, flags: Flags) {
        let mut from = Address::NULL;
        while let Some(object) = self.next(from) {
            from = object.extent.start + 1;
            self.remove(object, flags);
        }
    }

    fn remove_reachable(&mut self, objects: impl Iterator<Item = Extent>, limit: usize) -> bool {
        self.limit = Some((limit, false));
        objects.for_each(|object| self.push_or_defer(object));
        self.finish_tracing();
        let (left, has_run_out) = self.limit.take().unwrap_or_default();
        self.garbage_bytes = self.garbage_bytes.saturating_sub(limit - left);
        !has_run_out
    }

    fn remove_origins(&mut self, is_kept: impl Fn(Origin) -> bool) {
        let mut from = Address::NULL;
        while let Some(object) = self.next(from) {
            from = object.extent.start + 1;
            self.coverage.open(object.extent.start);
            if !object.state.get().was_freed() && is_kept(object.origin()) {
                self.mark(object);
            }
        }
        self.finish_tracing();
        self.measure();
    }
}
