//! For `cgc check`, which keeps no histories: how much memory the process has had outside the heap.

use super::life;
use crate::base::{MIB, Stopped};
use crate::heap::footprint;
use crate::os::limits;
use cgc_abi::ledger::topic;

/// Any program has this much in its globals and stacks.
const LEAST: usize = 32 * MIB;
/// The most that the tracker's own tables take for each block.
const OWN_BYTES_OF_BLOCK: usize = 256;

pub struct Outside {
    inherited: usize,
    noted: usize,
    pub most_blocks: usize,
}

impl Outside {
    pub const NONE: Self = Self {
        inherited: 0,
        noted: 0,
        most_blocks: 0,
    };

    /// The process must have one thread, as it has at its start and after `fork`.
    pub fn start(&mut self) {
        let private = limits::usage().map_or(0, |it| it.private);
        (self.inherited, self.noted) = (private.saturating_sub(footprint::bytes()), 0);
    }

    /// Notes it if it is most of the memory.
    pub fn note(&mut self, _: &Stopped) {
        let heap = footprint::peak_bytes();
        let explained = heap + self.inherited + self.most_blocks * OWN_BYTES_OF_BLOCK;
        let bytes = limits::peak_private().map_or(0, |it| it.saturating_sub(explained));
        if bytes > LEAST.max(heap).max(self.noted) {
            let more = bytes - core::mem::replace(&mut self.noted, bytes);
            life::about_program(topic::OUTSIDE_HEAP, b"").add(more as i64);
        }
    }
}
