//! Learning about mappings without /proc, as after `chroot` or with no descriptor to spare.
//!
//! System calls that change nothing tell whether a range is wholly mapped, and whether any of it is
//! mapped or locked. Bisecting with them finds every stretch of mapped addresses, or the first lock.

use super::maps::{Backing, Mapping};
use super::sys::Errno;
use super::table::Table;
use super::{memory, process};
use crate::arch::{ADDRESS_WIDTH, HUGE_PAGE, PAGE};
use crate::base::{Address, Extent, Stopped};
use crate::syscall;

/// Above the lowest address that programs may map, up to where the kernel maps unasked.
const ADDRESS_SPACE: Extent =
    Extent::between(Address(16 * PAGE), Address((1 << ADDRESS_WIDTH) - PAGE));
/// Enough for the gaps below 16 stacks that grow.
const MOST_IN_DOUBT: usize = 4096;

fn is_all_mapped(extent: Extent) -> bool {
    memory::check_mapped(extent).is_ok()
}

/// For Linux before 4.17, which places a mapping where it is asked to if that range is free. It
/// also refuses the gap below a stack.
fn refuses_hint(extent: Extent) -> bool {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: the mapping replaces nothing, and is ours to remove.
    unsafe {
        memory::mmap(extent, libc::PROT_NONE, flags, -1).inspect(|&it| _ = memory::unmap(it))
            != Ok(extent)
    }
}

fn is_any_mapped(extent: Extent) -> bool {
    // Neither private nor shared: the call fails, but only after it has looked for an overlap.
    let flags = libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: the call maps nothing.
    unsafe { memory::mmap(extent, libc::PROT_NONE, flags, -1) != Err(Errno::INVALID) }
}

/// The end of the longest start of `extent` that `holds`.
fn longest_start(extent: Extent, mut holds: impl FnMut(Extent) -> bool) -> Address {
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

/// The pages of `extent` that come before the first locked one.
pub fn before_first_lock(extent: Extent) -> Result<Extent, Errno> {
    if !memory::has_lock(extent)? {
        return Ok(extent);
    }
    let mut outcome = Ok(());
    let end = longest_start(extent, |part| {
        memory::has_lock(part).map_err(|error| outcome = Err(error)) == Ok(false)
    });
    outcome.map(|()| Extent::between(extent.start, end))
}

/// Lists the stretches of mapped addresses, in order.
pub fn mappings(into: &mut Table<Mapping>) -> Result<(), Errno> {
    into.clear();
    let stack = process::main_stack_base();
    let may_be_mapped = if is_any_mapped(Extent::new(stack.align_down(PAGE), PAGE)) {
        is_any_mapped
    } else if process::limit(libc::RLIMIT_AS).rlim_cur == libc::RLIM_INFINITY {
        refuses_hint
    } else {
        return Err(Errno::NO_MEMORY);
    };
    // Pages that are neither free nor mapped. Many mean that something refuses our questions.
    let mut in_doubt = 0;
    let mut rest = ADDRESS_SPACE;
    loop {
        rest.start = longest_start(rest, |extent| !may_be_mapped(extent));
        let is_in_doubt = |page| may_be_mapped(page) && !is_all_mapped(page);
        while !rest.is_empty()
            && in_doubt < MOST_IN_DOUBT
            && is_in_doubt(Extent::new(rest.start, PAGE))
        {
            rest.start = rest.start + PAGE;
            in_doubt += 1;
        }
        if rest.is_empty() {
            break;
        }
        let extent = Extent::between(rest.start, longest_start(rest, is_all_mapped));
        if extent.is_empty() {
            in_doubt += 1;
            if in_doubt > MOST_IN_DOUBT {
                return Err(Errno(libc::EPERM));
            }
            continue;
        }
        let backing = Backing::Unknown;
        into.push(Mapping {
            extent,
            protection: 0,
            shared: false,
            backing,
            inode: 0,
            usage: None,
        })?;
        rest.start = extent.end;
    }
    into.iter()
        .any(|mapping| mapping.extent.contains(stack))
        .then_some(())
        .ok_or(Errno(libc::EPERM))
}

const MADV_POPULATE_READ: i32 = 22;

/// Whether the kernel tells a page past the end of its file from a protected one, as since 5.14.
pub fn knows_end_of_file() -> bool {
    // SAFETY: the range is empty.
    unsafe { memory::advise(Extent::EMPTY, MADV_POPULATE_READ) }.is_ok()
}

/// Whether a page that refused to be copied is one of those from which the vDSO reads the time.
pub fn is_clock_page(page: Address) -> bool {
    const CLOCK_PAGES: usize = 16 * PAGE;
    let vdso = Address(process::auxiliary_value(libc::AT_SYSINFO_EHDR));
    vdso - page <= CLOCK_PAGES && !is_in_page_tables(page)
}

/// Whether another such page has had all access taken away, and is not a device's.
/// A page past the end of its file counts too, unless the kernel [`knows_end_of_file`].
pub fn may_be_inaccessible(page: Address) -> bool {
    // SAFETY: populating changes no contents; the mask call reads its set, then fails on `how`.
    unsafe {
        syscall!(SYS_madvise, page.0, PAGE, MADV_POPULATE_READ) == Err(Errno::INVALID)
            && syscall!(SYS_rt_sigprocmask, -1_i32, page.0, 0, 8) == Err(Errno(libc::EFAULT))
    }
}

/// False for a device's page, and where the kernel will not tell.
pub fn is_in_page_tables(page: Address) -> bool {
    let mut found = false;
    let _ = super::pages::for_each_mapped_run(Extent::new(page, PAGE), |_| found = true);
    found
}

/// Whether a shared mapping is writable or may have been, which a file opened only for reading
/// rules out.
pub fn could_be_written(_: &Stopped, mapping: &Mapping) -> Result<bool, Errno> {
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
