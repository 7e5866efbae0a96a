//! Stretches in which nearly every page is in use. The kernel tells several times sooner which of those
//! were written if it need not tell the missing pages apart, and a pause waits for that.

use crate::base::Extent;
use crate::os::pages::{PageMap, Pages};
use crate::os::{Errno, HUGE_PAGE, Table};

/// Sorted, and apart from each other, except while runs are being added.
pub struct Dense(Table<Extent>);

impl Dense {
    pub const fn new() -> Self {
        Self(Table::new())
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Comes before the runs of a range that has been mapped anew.
    pub fn forget(&mut self, range: Extent) {
        self.0.retain(|it| it.intersect(range).is_empty());
    }

    /// Takes the runs of one range in address order. The gaps between them will be read, so they are
    /// bridged only where that takes no memory.
    pub fn add(&mut self, run: Extent, range: Extent, may_bridge: bool) {
        if let Some(last) = self.0.last_mut().filter(|it| range.contains(it.start)) {
            let widest = (last.len() / 16).min(HUGE_PAGE / 4) * usize::from(may_bridge);
            if run.start - last.end <= widest {
                return last.end = run.end;
            }
            if last.len() < HUGE_PAGE {
                return *last = run;
            }
        }
        // What finds no room is merely slower.
        let _ = self.0.push(run);
    }

    /// Follows the last run.
    pub fn settle(&mut self) {
        self.0.retain(|it| it.len() >= HUGE_PAGE);
        self.0.sort_and_join();
    }

    /// As [`PageMap::take_written`], but in dense stretches a page that is missing may be visited too.
    pub fn take_written(
        &self,
        page_map: &PageMap,
        extent: Extent,
        pages: Pages,
        mut visit: impl FnMut(Extent),
    ) -> Result<(), Errno> {
        let mut take = |part: Extent, pages| match part.is_empty() {
            true => Ok(()),
            false => page_map.take_written(part, pages, |run, _| visit(run)),
        };
        let mut from = extent.start;
        for sparse in extent.without(&self.0) {
            take(Extent::between(from, sparse.start), Pages::All)?;
            take(sparse, pages)?;
            from = sparse.end;
        }
        take(Extent::between(from, extent.end), Pages::All)
    }
}
