//! Dividing the roots between a pause and a child that is forked in it.
//!
//! The child *lacks* what the kernel holds, shared mappings, which go on changing, and the mappings
//! that `fork` leaves out or wipes. Only `smaps` names those, which is too slow for a pause. So the
//! child looks, and what it finds is known for the next time.

use super::{Roots, SkipCause, Workload, declared, heap_pages, stacks};
use crate::base::{Extent, WORD};
use crate::heap;
use crate::mark::Marker;
use crate::os::maps::{self, Backing, Mapping};
use crate::os::pages::PageMap;
use crate::os::{Errno, Table};

/// Sorted parts of the address space.
pub struct Split {
    /// The private mappings that the last child found missing.
    pub unforked: Table<Extent>,
    lacking: Table<Extent>,
    copied: Table<Extent>,
}

fn is_private_memory(mapping: &Mapping) -> bool {
    !mapping.shared && mapping.is_memory()
}

impl Split {
    pub const fn new() -> Self {
        Self {
            unforked: Table::new(),
            lacking: Table::new(),
            copied: Table::new(),
        }
    }

    fn divide(&mut self, mappings: &[Mapping]) -> Result<(), Errno> {
        self.lacking.clear();
        self.lacking.extend_from_slice(&self.unforked)?;
        for mapping in mappings.iter().filter(|it| !is_private_memory(it)) {
            self.lacking.push(mapping.extent)?;
        }
        self.lacking.sort_and_join();
        self.copied.clear();
        for part in mappings
            .iter()
            .flat_map(|it| it.extent.without(&self.lacking))
        {
            self.copied.push(part)?;
        }
        self.copied.sort_and_join();
        // The pause takes the words at the ends, for the pointers that lie across them.
        for part in self.copied.iter_mut() {
            *part = Extent::between(part.start + WORD, part.end - WORD);
        }
        Ok(())
    }

    /// Whether the pause has read `part`.
    pub fn has_read(&self, part: Extent) -> bool {
        part.without(&self.lacking).next().is_none()
    }
}

impl Roots<'_> {
    /// Whether the mappings are known well enough to be divided, and none of the heap's is shared.
    pub fn can_be_split(&self) -> bool {
        self.mappings.iter().all(|it| {
            it.backing != Backing::Unknown
                && (is_private_memory(it) || it.extent.intersect(heap::extent()).is_empty())
        })
    }

    /// Hands over what a child will lack.
    pub fn visit_before_fork(
        &mut self,
        split: &mut Split,
        marker: &mut dyn Marker,
    ) -> Result<Workload, SkipCause> {
        split.divide(self.mappings)?;
        stacks::scan_registers(self.pause, self.caller, marker);
        super::kernel::io_uring::scan(self.mappings, marker)?;
        Ok(Workload {
            descriptors: self.visit_kernel(marker)?,
            ..self.visit_mappings(marker, &split.copied)?
        })
    }

    /// In the child, lists the roots and the parts of the heap that it has not been given.
    pub fn find_unforked(&self) -> Result<Table<Extent>, Errno> {
        let (mut own, mut kept, mut missing) = (Table::new(), Table::new(), Table::new());
        maps::read(&maps::open(true)?, &mut own)?;
        // The parent takes a page of hugetlbfs away from its child when there is none to copy it to.
        let is_kept = |it: &&Mapping| it.usage.is_some_and(|it| !it.is_wiped && !it.is_uncounted);
        own.iter()
            .filter(is_kept)
            .try_for_each(|it| kept.push(it.extent))?;
        for mapping in self.mappings.iter().filter(|it| is_private_memory(it)) {
            for part in mapping.extent.without(&kept) {
                let in_heap = part.intersect(heap::extent());
                missing.extend_from_slice(Some(in_heap).filter(|it| !it.is_empty()).as_slice())?;
                part.without(self.skipped)
                    .try_for_each(|it| missing.push(it))?;
            }
        }
        Ok(missing)
    }

    /// In the child, opens its own page map, and lists what of the heap is not to be scanned.
    pub fn survey_after_fork(&mut self) -> Result<Table<Extent>, SkipCause> {
        if let Some(parents) = self.page_map.take() {
            // Its descriptor has been closed already.
            core::mem::forget(parents);
            self.page_map = Some(PageMap::open().ok_or(SkipCause::NoProc)?);
        }
        let (page_map, mut unscanned) = (self.page_map.as_ref(), Table::new());
        unscanned.extend_from_slice(self.heap.unscanned())?;
        heap_pages::add_untouched_pages(self.pause, self.mappings, page_map, &mut unscanned)?;
        Ok(unscanned)
    }

    /// In the child, hands over the rest.
    pub fn visit_after_fork(
        &mut self,
        split: &Split,
        marker: &mut dyn Marker,
    ) -> Result<Workload, SkipCause> {
        heap_pages::keep_neighbours(self.pause, self.altered, marker);
        declared::keep_objects(self.heap, marker);
        self.visit_mappings(marker, &split.lacking)
    }
}
