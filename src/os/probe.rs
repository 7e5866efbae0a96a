//! Finding mappings without /proc, after `chroot` or with no descriptor to spare.
//!
//! Two system calls that change nothing tell whether a range is wholly mapped and whether any of
//! it is. Bisecting with them finds every stretch of mapped addresses.

use super::maps::{Backing, Mapping};
use super::region::Table;
use super::sys::{Errno, HUGE_PAGE, PAGE};
use super::{memory, process};
use crate::base::{Address, Extent};
use crate::syscall;

/// Above the lowest address that programs may map, up to where the kernel maps unasked.
const ADDRESS_SPACE: Extent = Extent::between(Address(16 * PAGE), Address((1 << 47) - PAGE));

fn is_all_mapped(extent: Extent) -> bool {
    // SAFETY: an asynchronous sync does nothing but check the range.
    unsafe { syscall!(SYS_msync, extent.start.0, extent.len(), libc::MS_ASYNC) }.is_ok()
}

fn is_any_mapped(extent: Extent) -> bool {
    // Neither private nor shared: the call fails, but only after it has looked for an overlap.
    let flags = libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: the call maps nothing.
    let outcome = unsafe {
        syscall!(
            SYS_mmap,
            extent.start.0,
            extent.len(),
            libc::PROT_NONE,
            flags,
            -1_i32
        )
    };
    outcome != Err(Errno::INVALID)
}

/// The end of the longest start of `extent` that `holds`.
fn longest_start(extent: Extent, holds: impl Fn(Extent) -> bool) -> Address {
    let (mut good, mut bad) = (extent.start, extent.end + PAGE);
    while bad - good > PAGE {
        let middle = (good + (bad - good) / 2).align_down(PAGE);
        if holds(Extent::between(good, middle)) {
            good = middle;
        } else {
            bad = middle;
        }
    }
    good
}

/// Lists the stretches of mapped addresses, in order.
pub fn mappings(into: &mut Table<Mapping>) -> Result<(), Errno> {
    into.clear();
    let mut rest = ADDRESS_SPACE;
    loop {
        rest.start = longest_start(rest, |extent| !is_any_mapped(extent));
        if rest.is_empty() {
            break;
        }
        let extent = Extent::between(rest.start, longest_start(rest, is_all_mapped));
        if extent.is_empty() {
            // The two questions disagree, so something refuses one of them.
            return Err(Errno(libc::EPERM));
        }
        let backing = Backing::Unknown;
        into.push(Mapping {
            extent,
            protection: 0,
            shared: false,
            backing,
            usage: None,
        })?;
        rest.start = extent.end;
    }
    let stack = process::main_stack_base();
    into.iter()
        .any(|mapping| mapping.extent.contains(stack))
        .then_some(())
        .ok_or(Errno(libc::EPERM))
}

/// Whether a page that refused to be copied has had all access taken away, and is not a device
/// or past the end of its file.
pub fn is_inaccessible(page: Address) -> bool {
    const MADV_POPULATE_READ: i32 = 22;
    const CLOCK_PAGES: usize = 16 * PAGE;
    let vdso = Address(process::auxiliary_value(libc::AT_SYSINFO_EHDR));
    if vdso - page <= CLOCK_PAGES && !is_in_page_tables(page) {
        return false;
    }
    // SAFETY: populating changes no contents; the mask call reads its set, then fails on `how`.
    unsafe {
        syscall!(SYS_madvise, page.0, PAGE, MADV_POPULATE_READ) == Err(Errno::INVALID)
            && syscall!(SYS_rt_sigprocmask, -1_i32, page.0, 0, 8) == Err(Errno(libc::EFAULT))
    }
}

fn is_in_page_tables(page: Address) -> bool {
    let mut found = false;
    let _ = super::pages::for_each_mapped_run(Extent::new(page, PAGE), |_| found = true);
    found
}

/// Whether a shared mapping is writable or may have been, which a file opened only for reading
/// rules out. Other threads must be stopped.
pub fn could_be_written(mapping: &Mapping) -> Result<bool, Errno> {
    // The right to execute might not be given back once it was taken away.
    if mapping.protection & (libc::PROT_WRITE | libc::PROT_EXEC) != 0 {
        return Ok(true);
    }
    // SAFETY: this only adds a right, and takes it back before the program goes on.
    unsafe {
        match memory::protect(mapping.extent, mapping.protection | libc::PROT_WRITE) {
            Ok(()) => memory::protect(mapping.extent, mapping.protection).map(|()| true),
            Err(error) => Ok(error != Errno(libc::EACCES)),
        }
    }
}

/// Whether a mapping is made of hugetlbfs pages, which cannot be remapped in part.
pub fn has_huge_pages(mapping: Extent) -> bool {
    (mapping.start.0 | mapping.end.0).is_multiple_of(HUGE_PAGE)
        // SAFETY: remapping a page to its own size and place changes nothing.
        && unsafe { syscall!(SYS_mremap, mapping.start.0 + PAGE, PAGE, PAGE, 0) } == Err(Errno::INVALID)
}
