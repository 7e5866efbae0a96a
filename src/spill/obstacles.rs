//! What keeps a chunk, or all of them, from changing its pages.

use super::refusal::Refusal;
use crate::base::relaxed::Flag;
use crate::base::text::words;
use crate::base::{Address, Extent, KIB};
use crate::heap::altered;
use crate::os::file::{self, File};
use crate::os::maps::{self, Backing, Mapping};
use crate::os::{Errno, Lock, Table, limits, tls};
use crate::roots::kernel::descriptors::{self, Kind};
use crate::roots::kernel::{io_uring, values};
use crate::roots::skip::{self, SkipCause};
use crate::world::Pause;

/// A quarter of what Linux allows by default.
pub const MOST_MAPPINGS: usize = 16 * 1024;

/// A driver need not say which pages it holds, but a program that talks to one has it open or mapped.
static USES_A_DEVICE: Flag = Flag::new(false);

/// Whether a thread, or the kernel on its behalf, may write to `chunk` during the pause. A stopped
/// thread still runs its handler, and stacks can be blocks of the heap.
pub fn is_busy(pause: &Pause, chunk: Extent) -> bool {
    const REACH: usize = 64 * KIB;
    let near = Extent::between(chunk.start - REACH, chunk.end + REACH);
    near.contains(tls::control_block())
        || pause.threads().any(|thread| {
            // SAFETY: the thread is in its handler.
            let stack = Address(unsafe { thread.context.frame().sp });
            [stack, thread.context.0, thread.control_block]
                .iter()
                .any(|&address| near.contains(address))
        })
}

/// Whether the kernel may hold on to pages, and would go on using the old ones.
pub fn may_be_pinned() -> bool {
    values::aio_contexts() > 0 || io_uring::any_exists() || USES_A_DEVICE.get()
}

pub fn in_process(mappings: &[Mapping]) -> Result<(), Refusal> {
    if may_be_pinned() || limits::LOCKS_ALL.get() {
        Err(Refusal::Pinned)
    } else if mappings.len() >= MOST_MAPPINGS {
        Err(Refusal::Mappings)
    } else {
        Ok(())
    }
}

/// Whether any descriptor may lead to a driver that keeps the program's buffers, as those of cameras,
/// accelerators and disk controllers do. Only devices that are known to copy their data are let off.
fn has_device_open(pause: &Pause) -> bool {
    static SCRATCH: Lock<Table<u8>> = Lock::new(Table::new());
    let copies = |device| match device {
        // /dev/null and its kin, then input events, then terminals and serial lines.
        (1, _) | (13, _) | (2..=5 | 7 | 128..=143 | 166 | 188 | 204 | 229, _) => true,
        // The watchdog, the hardware's random numbers, TUN and FUSE.
        (10, 130 | 183 | 200 | 229) => true,
        _ => false,
    };
    let check = |descriptor, kind, _: &mut _| match kind {
        Kind::CharacterDevice if !copies(file::identify(descriptor)?.represents) => {
            Err(Errno(libc::EBUSY))
        }
        _ => Ok(()),
    };
    descriptors::for_each(pause, &mut SCRATCH.lock(), check).is_err()
}

/// Takes note of the devices in use, and of what a survey of the mappings has found.
pub fn note_survey(pause: &Pause, mappings: &[Mapping]) {
    let is_device =
        |it: &Mapping| matches!(it.backing, Backing::Device | Backing::IoUring) && it.shared;
    USES_A_DEVICE.set(mappings.iter().any(is_device) || has_device_open(pause));
    let is_plain = |it: &Mapping| it.protection == libc::PROT_READ | libc::PROT_WRITE && !it.shared;
    mappings
        .iter()
        .filter(|it| it.backing != Backing::Unknown && !is_plain(it))
        .for_each(|it| altered::confirm(it.extent));
}

/// Whether the kernel is known to hold pages, by a look at what has been mapped or opened since the last
/// survey. Inline calls may have changed chunks too, which it marks as altered.
pub fn is_pinned_now(pause: &Pause) -> bool {
    static MAPPINGS: Lock<Table<Mapping>> = Lock::new(Table::new());
    let mappings = &mut *MAPPINGS.lock();
    let list = file::with_spare(|| maps::open(false));
    if list.and_then(|list| maps::read(&list, mappings)).is_ok() {
        note_survey(pause, mappings);
        if skip::check_mappings(mappings, values::aio_contexts()) == Err(SkipCause::KernelQueue) {
            return true;
        }
    } else if has_device_open(pause) {
        return true;
    }
    may_be_pinned() || has_pinned_pages() == Ok(true)
}

/// Marks as altered every chunk whose mapping has a property that a new one would lack, such as being locked or
/// left out of core dumps, and ends the recheck of the others. Opens files.
pub fn recheck_altered() -> Result<(), Refusal> {
    const HARMLESS: [&[u8]; 11] = [
        b"rd", b"wr", b"mr", b"mw", b"me", b"ac", b"sd", b"hg", b"nh", b"mg", b"rr",
    ];
    let (mut extent, mut has_flags) = (Extent::EMPTY, false);
    let visit = |line: &[u8]| {
        let mut words = words(line);
        let is_flagged = match words.next().unwrap_or_default() {
            b"VmFlags:" => {
                has_flags = true;
                let mut rights = 0;
                let mut flags =
                    words.inspect(|&it| rights += u8::from(matches!(it, b"rd" | b"wr")));
                flags.any(|flag| !HARMLESS.contains(&flag)) || rights < 2
            }
            b"ProtectionKey:" => words.next() != Some(b"0"),
            first => {
                extent = maps::parse_bounds(first).unwrap_or(extent);
                false
            }
        };
        if is_flagged {
            altered::confirm(extent);
        }
        Ok(())
    };
    maps::open(true)
        .and_then(|list| list.for_each_line(visit))
        .and_then(|()| has_flags.then_some(()).ok_or(Errno(libc::ENOSYS)))
        .map_err(Refusal::NoFlags)?;
    altered::finish_recheck();
    if has_pinned_pages()? {
        Err(Refusal::Pinned)
    } else {
        Ok(())
    }
}

fn has_pinned_pages() -> Result<bool, Errno> {
    let [kib] = File::open(c"/proc/self/status")?.fields(["VmPin:"])?;
    Ok(kib.is_some_and(|kib| kib != 0))
}
