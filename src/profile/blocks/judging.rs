//! What a marking tells of the tracked blocks, and whether a process needs a last one.

use super::{Progress, Start, Tracker};
use crate::base::Address;
use crate::heap::Object;
use crate::mark::Condemned;
use crate::os::{clock, process};
use crate::profile::tracked::{Fate, Tracked};
use crate::profile::{fingerprint, ledger};
use crate::roots::Roots;
use crate::world::budgets;
use cgc_abi::ledger::{Mode, header, topic};

impl Tracker {
    /// Begins a marking. `cgc check` looks for lost blocks that have been written to or read.
    pub fn before_marking(&mut self, roots: &Roots) {
        if self.start == Start::Attaching {
            self.start = Start::Attached;
            budgets::end_all(roots.pause);
        }
        self.catch_up();
        if self.mode != Mode::Check {
            return self.growth.stop_clock(&mut self.sites);
        }
        let (sites, generation) = (&mut self.sites, self.generation);
        // SAFETY: the page of a tripwire that is mapped can be read.
        let has_changed = |start, block: &Tracked, is_mapped| unsafe {
            block.fate == Fate::Watched
                && Object::allocated_at(start)
                    .and_then(|object| fingerprint::of(object, is_mapped, roots.heap))
                    .is_some_and(|fingerprint| fingerprint != block.fingerprint)
        };
        self.tripwires.for_each_tripped(|start| {
            if let Some(block) = self.blocks.get_mut(start.0) {
                let how = match has_changed(start, block, true) {
                    true => topic::WRITTEN,
                    false => topic::READ,
                };
                block.note_use(Some(how), sites, generation);
            }
        });
        let started = clock::now();
        if self.schedule.is_comparing_due(started) {
            for (start, block) in self.blocks.iter_mut() {
                let start = Address(start);
                let is_mapped = block.has_tripwire && self.tripwires.is_mapped(start);
                if has_changed(start, block, is_mapped) {
                    block.note_use(Some(topic::WRITTEN), sites, generation);
                }
            }
            self.schedule.after_comparing(started, clock::now());
        }
    }

    pub fn judge(&mut self, roots: &Roots, garbage: &mut Condemned) {
        self.catch_up();
        for (start, block) in self.blocks.iter_mut() {
            if block.fate == Fate::Reached && is_garbage(garbage, Address(start)) {
                block.fate = Fate::Lost;
                if block.generation == self.generation {
                    block.count(&mut self.sites, 1);
                    if self.mode != Mode::Check {
                        self.growth
                            .note_lost(&mut self.sites, Address(start), block.sample());
                        if self.is_ending {
                            block.note_lost_last(&mut self.sites);
                        }
                    }
                }
            }
            block.is_survivor = true;
        }
        if self.mode != Mode::Check {
            let sample_at = |start: Address| {
                let block = self.blocks.get_mut(start.0)?;
                (block.generation == self.generation).then(|| block.sample())
            };
            let is_exact = self.mode == Mode::Exact;
            self.growth.note_live(garbage.kept_bytes());
            self.growth
                .explain(&mut self.sites, roots, garbage, is_exact, sample_at);
        }
        self.is_ending = false;
        self.tripwires.hide_from_sparing(garbage);
        ledger::add(header::MARKINGS, 1);
    }

    /// Notes which lost blocks sparing has left condemned. `cgc check` starts to watch the new ones.
    pub fn watch_lost(&mut self, roots: &Roots, garbage: &Condemned, is_dry_run: bool) {
        if !is_dry_run {
            self.blocks.retain(|start, block| {
                let is_reclaimed = block.is_lost() && is_garbage(garbage, Address(start));
                if is_reclaimed && block.generation == self.generation {
                    block.note_reclaimed(&mut self.sites);
                }
                !is_reclaimed
            });
        }
        if self.mode != Mode::Check {
            return self.growth.restart_clock();
        }
        self.outside.note(roots.pause);
        let blocks = self.blocks.iter_mut();
        for (start, block) in blocks.filter(|(_, block)| block.fate != Fate::Reached) {
            let start = Address(start);
            if !self.sites.is_unspared(block.site)
                && is_garbage(garbage, self.tripwires.stand_in(start))
            {
                self.sites.note_unspared(block.site);
            }
            if block.fate == Fate::Lost
                && let Some(object) = Object::containing(start)
                && let is_mapped = self.tripwires.is_mapped(start)
                // SAFETY: the page of a tripwire that is mapped can be read.
                && let Some(fingerprint) = unsafe { fingerprint::of(object, is_mapped, roots.heap) }
            {
                (block.fate, block.fingerprint) = (Fate::Watched, fingerprint);
            }
        }
        let is_lost = |start: Address| self.blocks.get_mut(start.0).is_some_and(|it| it.is_lost());
        // SAFETY: the collector has done with reading the heap.
        unsafe { self.tripwires.arm(roots.pause, is_lost) };
    }

    /// Tells whether a last marking could find anything. A process that allocates nothing more can
    /// still use a lost block.
    pub fn prepare_last_marking(&mut self) -> bool {
        // An attached ledger ends with the process, so nobody would read the result.
        if self.start != Start::WithProcess {
            return false;
        }
        self.notice_bare_fork();
        self.schedule.compare_next_time();
        // What exit handlers do is no part of the histories.
        if self.mode != Mode::Check && self.progress != Progress::Exiting {
            self.growth.stop_clock(&mut self.sites);
        }
        // Catching up here would leave addresses on the stack.
        let is_watching = self.mode == Mode::Check && (self.waiting > 0 || !self.blocks.is_empty());
        self.is_ending = self.is_unfinished() || is_watching && self.progress != Progress::Exiting;
        self.is_ending
    }

    fn is_unfinished(&self) -> bool {
        self.progress == Progress::Unfinished
    }

    /// An `exec` may fail and the program go on, but what exit handlers allocate no longer counts.
    pub fn finish(&mut self, is_final: bool) {
        if self.is_unfinished() && self.counted == process::id() {
            ledger::add(header::UNFINISHED, -1);
        }
        self.progress = if is_final {
            Progress::Exiting
        } else {
            Progress::Judged
        };
    }
}

fn is_garbage(garbage: &Condemned, start: Address) -> bool {
    Object::containing(start).is_some_and(|object| garbage.contains(object))
}
