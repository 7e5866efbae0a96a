//! The files that this process maps, and how much of each it still uses.

use super::batch::Batch;
use super::chunk::Chunk;
use crate::base::Extent;
use crate::config;
use crate::heap::chunks::CHUNK_BYTES;
use crate::os::{Errno, Table, memory};

/// A number is free while `bytes` is zero.
#[derive(Clone, Copy)]
struct Use {
    bytes: usize,
    chunks: usize,
    /// A mapping of its last page. The kernel deletes a file with its last mapping, which takes too
    /// long for a pause.
    anchor: Extent,
}

const UNUSED: Use = Use {
    bytes: 0,
    chunks: 0,
    anchor: Extent::EMPTY,
};

pub struct Files(Table<Use>);

impl Files {
    pub const fn new() -> Self {
        Self(Table::new())
    }

    /// Returns the number of the batch's file.
    pub fn add(&mut self, batch: &mut Batch) -> Result<u32, Errno> {
        let number = self.0.iter().position(|it| it.bytes == 0);
        let number = number.unwrap_or(self.0.len());
        self.0.resize(self.0.len().max(number + 1), UNUSED)?;
        self.0[number] = Use {
            bytes: batch.file_bytes(),
            chunks: 0,
            anchor: batch.take_anchor(),
        };
        Ok(number as u32)
    }

    pub fn recount(&mut self) {
        self.0.iter_mut().for_each(|it| it.chunks = 0);
        for chunk in Chunk::all().filter(|it| it.is_spilled()) {
            self.0[chunk.file.get() as usize].chunks += 1;
        }
    }

    /// Lets go of the files that no chunk maps any more.
    pub fn release_unused(&mut self) {
        self.recount();
        for file in self
            .0
            .iter_mut()
            .filter(|it| it.chunks == 0 && it.bytes > 0)
        {
            // SAFETY: the mapping is this table's alone.
            unsafe { memory::unmap(core::mem::replace(file, UNUSED).anchor) };
        }
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|it| it.bytes).sum()
    }

    /// What `CGC_SPILL_MAX` leaves for new files.
    pub fn room(&self) -> usize {
        let most = config::get().spill_max.unwrap_or(usize::MAX);
        most.saturating_sub(self.bytes())
    }

    /// Whether most of a file is unused, so that the rest had better move to a new one.
    pub fn is_sparse(&self, number: u32) -> bool {
        let file = self.0[number as usize];
        file.chunks * CHUNK_BYTES < file.bytes / 2
    }

    /// Of the sparse files in use, the one with the smallest share in use.
    pub fn sparsest(&mut self) -> Option<u32> {
        self.recount();
        let file = |number: u32| self.0[number as usize];
        (0..self.0.len() as u32)
            .filter(|&it| file(it).chunks > 0 && self.is_sparse(it))
            .max_by_key(|&it| file(it).bytes / file(it).chunks)
    }
}
