//! A space: address space that grows away from the boundary, cut into spans.
//!
//! `lookup` finds the span for an address, `lists` cuts and merges spans, `pages` takes memory from
//! the kernel and gives it back, and `allocate` hands spans out.

mod allocate;
mod bins;
pub mod hold;
mod lists;
mod lookup;
mod pages;
mod stranded;

use super::class::SLAB_UNIT;
use crate::base::Extent;
use crate::os::PAGE;
use lookup::Space;
pub use pages::prefer_huge_page;

pub static SMALL: Space<SLAB_UNIT, true> = Space::new();
pub static LARGE: Space<PAGE, false> = Space::new();

/// All the addresses at which an object might be.
pub fn extent() -> Extent {
    Extent::between(SMALL.extent().start, LARGE.extent().end)
}
