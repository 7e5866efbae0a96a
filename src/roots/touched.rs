//! Which pages of a mapping may hold what the program wrote.
//!
//! Reading the others is not harmless: it takes time, pages files in, and fills the holes of those
//! that live in memory. So a mapping is read whole only where nothing better is known and that
//! does little, and otherwise the cycle is skipped.
//!
//! A forked child reads every cached page of the shared mappings that could have been writable. It leaves
//! alone those that it has never touched while its inherited heap is old: they can only point into that.

use super::skip::SkipCause;
use super::{sharing, sparse};
use crate::base::relaxed::Word;
use crate::base::{Extent, MIB, Stopped};
use crate::heap;
use crate::os::maps::{Backing, Mapping};
use crate::os::pages::{self, PageMap, Pages};
use crate::os::{Errno, PAGE, fork, probe, process};

/// The most of a shared file in memory that is read although it may be holes.
const TINY_MAPPING: usize = MIB;
/// A file mapping up to this size is cheap enough to page in, where it is cached.
const SMALL_MAPPING: usize = 16 * MIB;
/// The most that is read whole where that fills no file system.
const READ_WHOLE: usize = 256 * MIB;

/// The forked process that has read all its shared pages, and so has them in its page tables.
static HAS_READ_INHERITED: Word = Word::new(0);

/// How to learn which pages to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Nothing,
    /// The process's own pages, by the page map.
    Written,
    /// Those in its page tables.
    Mapped,
    /// Those in memory, mapped here or not.
    Resident,
    Everything,
}

#[derive(Clone, Copy)]
pub struct Touched<'a> {
    stopped: &'a Stopped,
    pub page_map: Option<&'a PageMap>,
    /// Whatever was allocated before the last fork is kept, so what was written then is no root.
    keeps_inherited: bool,
}

impl<'a> Touched<'a> {
    pub fn new(stopped: &'a Stopped, page_map: Option<&'a PageMap>) -> Self {
        Self {
            stopped,
            page_map,
            keeps_inherited: heap::old::parent().is_some(),
        }
    }

    pub fn source(self, mapping: &Mapping) -> Result<Source, SkipCause> {
        let source = match mapping.usage.unwrap_or_default() {
            _ if mapping.shared => self.shared_source(mapping)?,
            _ if self.page_map.is_some() => Source::Written,
            usage if usage.swapped && mapping.extent.len() > READ_WHOLE => {
                return Err(SkipCause::Swap);
            }
            usage if usage.swapped => Source::Everything,
            usage if usage.anonymous || usage.is_uncounted => Source::Resident,
            _ => Source::Nothing,
        };
        if source != Source::Resident || pages::tells_residency(mapping) {
            return Ok(source);
        }
        let most = match mapping.backing {
            Backing::Device => 0,
            // Files behind the heap have no holes.
            _ if heap::extent().contains(mapping.extent.start) => READ_WHOLE,
            Backing::MemoryFile if mapping.shared => TINY_MAPPING,
            Backing::MemoryFile => SMALL_MAPPING,
            _ => READ_WHOLE,
        };
        let len = mapping.extent.len();
        let is_all_mapped = mapping.usage.is_some_and(|it| it.resident_bytes == len);
        if len <= most.min(TINY_MAPPING) || is_all_mapped {
            Ok(Source::Everything)
        } else if (!mapping.shared || self.has_all_pages(mapping.extent))
            && self.lists_pages(mapping)
        {
            Ok(Source::Mapped)
        } else if len <= most {
            Ok(Source::Everything)
        } else {
            Err(SkipCause::UnknownPages)
        }
    }

    fn shared_source(self, mapping: &Mapping) -> Result<Source, Errno> {
        let is_small = mapping.extent.len() <= SMALL_MAPPING;
        let is_device = mapping.backing == Backing::Device;
        let may_be_swapped = is_small && !is_device && may_have_swapped_pages(mapping);
        if (!is_small || is_device) && sharing::is_only_read(mapping) {
            return Ok(Source::Nothing);
        }
        if self.page_map.is_some() && (is_device || self.passes_over(mapping) && !may_be_swapped) {
            return Ok(Source::Mapped);
        }
        // `fork` copies no page tables of shared mappings, and `madvise` can drop them.
        let may_lack_pages = match mapping.backing {
            Backing::SharedAnonymous => true,
            Backing::Device => false,
            _ if fork::is_fork() => probe::could_be_written(self.stopped, mapping)?,
            Backing::MemoryFile if !is_small => sharing::may_have_dropped_pages(mapping.extent),
            _ => is_small && mapping.allows(libc::PROT_WRITE),
        };
        Ok(match mapping.usage {
            _ if may_lack_pages && may_be_swapped => Source::Everything,
            // For these, `mincore` too knows only the page tables.
            _ if may_lack_pages && fork::is_fork() && probe::has_huge_pages(mapping.extent) => {
                Source::Everything
            }
            _ if may_lack_pages => Source::Resident,
            _ if self.page_map.is_some() => Source::Mapped,
            Some(usage) if usage.resident_bytes == 0 && !usage.is_uncounted => Source::Nothing,
            _ => Source::Resident,
        })
    }

    /// Whether the pages that the page tables lack can point only to what is kept anyway.
    pub fn passes_over(self, mapping: &Mapping) -> bool {
        mapping.shared && self.keeps_inherited && !sharing::may_have_dropped_pages(mapping.extent)
    }

    /// Whether the page tables have every shared page in `extent` that matters.
    fn has_all_pages(self, extent: Extent) -> bool {
        (!fork::is_fork() || self.keeps_inherited || HAS_READ_INHERITED.get() == fork::owner())
            && !sharing::may_have_dropped_pages(extent)
    }

    /// Whether [`Source::Mapped`] can be served. The way without the page map must prove itself.
    fn lists_pages(self, mapping: &Mapping) -> bool {
        self.page_map.is_some()
            || mapping.usage.is_some_and(|usage| {
                let listed =
                    pages::total(|visit| pages::for_each_mapped_run(mapping.extent, visit));
                listed.is_ok_and(|bytes| bytes >= usage.resident_bytes)
            })
    }

    /// Visits runs of `pages`, a part of `mapping`, each with whether it is safe to read in place.
    pub fn for_each_run(
        self,
        source: Source,
        mapping: &Mapping,
        pages: Extent,
        mut visit: impl FnMut(Extent, bool),
    ) -> Result<(), Errno> {
        let is_device = mapping.backing == Backing::Device;
        match (source, self.page_map) {
            (Source::Nothing, _) => Ok(()),
            (Source::Written, Some(map)) if mapping.backing == Backing::Anonymous => {
                sparse::for_each_written_run(map, pages, visit)
            }
            (Source::Written, Some(map)) => {
                map.for_each_part(pages, Pages::Private, |run, is_present| {
                    visit(run, is_present && !is_device)
                })
            }
            (Source::Mapped, Some(map)) => {
                map.for_each_run(pages, Pages::Mapped, |run| visit(run, false))
            }
            (Source::Mapped, None) => pages::for_each_mapped_run(pages, |run| visit(run, false)),
            (Source::Resident, _) => pages::for_each_resident_run(pages, |run| visit(run, false)),
            _ => {
                visit(pages, false);
                Ok(())
            }
        }
    }

    /// For a resident `run` of which nothing is known but that it is mapped: whether it is long and
    /// its page tables can stand for it. It may be a file that is merely cached, or said to be.
    pub fn can_narrow(self, run: Extent) -> bool {
        run.len() > SMALL_MAPPING
            && self.has_all_pages(run)
            && pages::for_each_mapped_run(Extent::new(run.start, PAGE), drop).is_ok()
    }

    /// For such a stretch, when swap hides which pages were touched.
    pub fn may_read_whole(pages: Extent) -> bool {
        pages.len() <= READ_WHOLE
    }

    /// Whether a forked child could read all that it needs of `mapping`, and no great deal more, if
    /// it no longer kept what it inherited.
    pub fn could_adopt(self, mapping: &Mapping) -> bool {
        let adopted = Self {
            keeps_inherited: false,
            ..self
        };
        if mapping.backing != Backing::Unknown {
            return !mapping.shared || adopted.source(mapping) != Err(SkipCause::UnknownPages);
        }
        let mut is_cheap = true;
        let listed = pages::for_each_resident_run(mapping.extent, |run| {
            if self.can_narrow(run) {
                let mapped = pages::total(|visit| pages::for_each_mapped_run(run, visit));
                is_cheap &= mapped.is_ok_and(|bytes| run.len() - bytes <= SMALL_MAPPING);
            }
        });
        listed.is_err() || is_cheap
    }

    /// Called once every mapping has been read.
    pub fn note_all_read(self) {
        if !self.keeps_inherited {
            HAS_READ_INHERITED.set(fork::owner());
        }
    }
}

/// Whether it takes `smaps` to tell which shared mappings have pages in swap.
pub fn needs_usage(mappings: &[Mapping]) -> bool {
    let may_matter = |it: &Mapping| {
        it.shared
            && it.extent.len() <= SMALL_MAPPING
            && is_in_memory(it)
            && !sharing::is_only_read(it)
    };
    mappings.iter().any(may_matter) && process::swap_is_in_use()
}

fn is_in_memory(mapping: &Mapping) -> bool {
    matches!(
        mapping.backing,
        Backing::SharedAnonymous | Backing::MemoryFile
    )
}

/// Swap takes shared pages out of the page tables without a trace.
fn may_have_swapped_pages(mapping: &Mapping) -> bool {
    let counted = mapping.usage.filter(|usage| usage.counts_shared_swap);
    is_in_memory(mapping) && counted.map_or_else(process::swap_is_in_use, |usage| usage.swapped)
}
